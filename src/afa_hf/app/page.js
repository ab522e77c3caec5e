// Gradio refuses a file that is too large in a toast, which reads the file's name as HTML, and of several files it takes
// the first without a word. This gets there first.
for (const type of ["change", "drop"]) {
  document.addEventListener(type, (event) => {
    if (!event.target.closest?.("#upload")) return;
    const message = document.getElementById("upload-message");
    const files = [...((event.dataTransfer ?? event.target).files ?? [])];
    const isTooLarge = files[0]?.size > Number(message.dataset.limit);
    message.hidden = !isTooLarge && files.length < 2;
    message.textContent = isTooLarge
      ? `${files[0].name} is too large. Split it, zip it, or use the afa command, which takes far more.`
      : `The page reads one file at a time, so it took ${files[0]?.name} and left the others.`;
    if (!isTooLarge) return;
    event.preventDefault();
    event.stopPropagation();
    if (type === "change") event.target.value = "";
  }, { capture: true });
}

document.addEventListener("click", (event) => {
  if (event.target.closest("#example")) document.getElementById("upload-message").hidden = true;
});

document.addEventListener("focusin", (event) => {
  if (event.target.matches("#control-holidays input")) event.target.setAttribute("list", "calendars");
});

// A dropdown opens its list after any key, even one that has just taken the focus away.
document.addEventListener("keydown", (event) => {
  if (event.key === "Tab" && event.target.matches("[id^=control-] input")) event.stopPropagation();
}, { capture: true });

// A box sends its text only once it is left, so until then a result that it outdates is marked.
document.addEventListener("input", () => {
  for (const result of document.querySelectorAll(".afa-result")) {
    const differs = ([name, value]) => {
      const box = document.querySelector(`#control-${name}.afa-typed input`);
      return box && box.value.trim() !== value;
    };
    result.classList.toggle("afa-outdated", Object.entries(JSON.parse(result.dataset.settings)).some(differs));
  }
});

// Gradio would notice a closed page by holding a connection open, and a browser allows only six of those.
addEventListener("pagehide", () => {
  const key = document.querySelector("[data-visit]")?.dataset.visit;
  if (key) navigator.sendBeacon("leave", new URLSearchParams({ key }));
});
