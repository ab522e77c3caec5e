// <afa-chart data-figure="..."> draws a Plotly figure. The values' axis follows the stretch in view, and the overview
// both marks that stretch and chooses it.
customElements.define("afa-chart", class extends HTMLElement {
  static observedAttributes = ["data-figure"];

  connectedCallback() {
    // A chart that is hidden has no width, and is drawn when it gets one.
    this.sizes = new ResizeObserver(() => this.update());
    this.sizes.observe(this);
    // Gradio empties the element when it updates the page around it.
    new MutationObserver(() => this.plot?.isConnected === false && this.attributeChangedCallback()).observe(this, { childList: true });
  }

  disconnectedCallback() {
    this.sizes.disconnect();
    this.clear();
  }

  attributeChangedCallback() {
    this.clear();
    requestAnimationFrame(() => this.update());
  }

  clear() {
    if (this.plot) Plotly.purge(this.plot);
    this.plot?.remove();
    this.plot = null;
  }

  update() {
    if (!this.offsetWidth) return;
    if (this.plot?.isConnected) Plotly.relayout(this.plot, { ...this.size(), ...this.ticks() });
    else this.draw();
  }

  size() {
    return { width: this.offsetWidth, height: this.offsetHeight };
  }

  // Plotly counts on labels that are narrower than dates.
  ticks() {
    const count = Math.min(10, Math.max(3, Math.floor((this.offsetWidth - 50) / 65)));
    return { "xaxis.nticks": count, ...(this.wholeRecord && { "xaxis2.nticks": count }) };
  }

  async draw() {
    const { data, layout } = JSON.parse(this.dataset.figure);
    const plot = (this.plot = this.appendChild(document.createElement("div")));
    const home = { name: "Back to the first view", icon: Plotly.Icons.home, click: () => this.show(this.firstView) };
    await Plotly.newPlot(plot, data, { ...layout, ...this.size() }, {
      modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", home, "toImage"]],
      displaylogo: false, doubleClick: false, showTips: false, typesetMath: false,
    });
    if (plot !== this.plot) return;
    this.firstView = this.view(plot._fullLayout.xaxis);
    this.wholeRecord = layout.xaxis2 && this.view(plot._fullLayout.xaxis2);
    await this.show(this.firstView);

    plot.on("plotly_doubleclick", () => this.show(this.firstView));
    plot.on("plotly_relayout", (change) => {
      // The buttons move both time axes, and then the detail's counts.
      const moved = ["xaxis", "xaxis2"].find((axis) => `${axis}.range[0]` in change);
      if (moved) this.show(this.view(plot._fullLayout[moved]));
    });
    plot.addEventListener("click", (event) => this.centreOn(event));
  }

  view(axis) {
    return axis.range.map((end) => axis.r2l(end));
  }

  centreOn(event) {
    if (event.target.dataset?.subplot !== "x2y2") return;
    const { xaxis, xaxis2 } = this.plot._fullLayout;
    const centre = xaxis2.p2l(event.clientX - event.target.getBoundingClientRect().left);
    const [start, end] = this.view(xaxis);
    this.show([centre - (end - start) / 2, centre + (end - start) / 2]);
  }

  show([start, end]) {
    const range = (ends) => ends.map((each) => this.plot._fullLayout.xaxis.l2r(each));
    const change = { "xaxis.range": range([start, end]), ...this.ticks() };
    let [low, high] = [Infinity, -Infinity];
    for (const points of this.plot.calcdata.filter(([first]) => first.trace.xaxis === "x")) {
      for (const { x, y } of points) {
        if (x >= start && x <= end && Number.isFinite(y)) [low, high] = [Math.min(low, y), Math.max(high, y)];
      }
    }
    const margin = 0.06 * (high - low || Math.abs(high) || 1);
    if (low <= high) change["yaxis.range"] = [low - margin, high + margin];
    if (this.wholeRecord) {
      change["xaxis2.range"] = range(this.wholeRecord);
      [change["shapes[0].x0"], change["shapes[0].x1"]] = range([start, end]);
    }
    return Plotly.relayout(this.plot, change);
  }
});
