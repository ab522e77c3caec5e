// Gradio refuses a file that is too large in a toast, which reads the file's name as HTML. This gets there first.
for (const type of ["change", "drop"]) {
  document.addEventListener(type, (event) => {
    if (!event.target.closest?.("#upload")) return;
    const message = document.getElementById("too-large");
    const files = [...((event.dataTransfer ?? event.target).files ?? [])];
    message.hidden = files.every((file) => file.size <= Number(message.dataset.limit));
    if (message.hidden) return;
    event.preventDefault();
    event.stopPropagation();
    if (type === "change") event.target.value = "";
  }, { capture: true });
}
