// The sliders and the two maps. `explorer.values` holds what is drawn, for the cells that `explorer.data.pixels` indexes.
const explorer = JSON.parse(document.getElementById("emulator-data").textContent, unpack);

(() => {
  const byId = (id) => document.getElementById(id);
  const controls = [...document.querySelectorAll("#explorer .parameter")];
  const [map, gapMap, when, choice] = ["map", "difference", "time", "view"].map(byId);
  let cursor = null; // the pixel that is being read: { row, column }
  let bestGaps = null;

  function short(value) {
    const size = Math.abs(value);
    const text = size && (size < 1e-3 || size >= 1e6) ? value.toExponential(2) : String(Number(value.toPrecision(4)));
    return text.replace("-", "−");
  }
  const rough = (value) => short(Number(value.toPrecision(3)));
  const between = (low, high, log, share) => (log ? low * (high / low) ** share : low + (high - low) * share);
  const valueOf = (input, share) => between(input.lower, input.upper, input.log, share);
  const withUnits = (text) => `${text} ${explorer.data.units === "1" ? "" : explorer.data.units}`.trim();
  const isLog = () => explorer.data.transform.name === "log";
  const hasAbsence = () => explorer.data.hasAbsence;
  const isLine = () => !explorer.data.labels[1];
  const time = () => when.valueAsNumber;

  // Places along each input's axis, as the GPs' columns: see data/inputs.py.
  function columnsAt(levels) {
    return explorer.inputs.flatMap(({ labels }, k) => {
      if (!labels.length) return [levels[k]];
      const flags = labels.map((_, position) => Number(position === Math.floor(levels[k] * labels.length)));
      return labels.length > 2 ? flags : flags.slice(-1);
    });
  }

  const levelOf = (control, k) =>
    control.options ? (control.selectedIndex + 0.5) / explorer.inputs[k].labels.length : control.valueAsNumber;

  // Emulated less observed, on the scale on which maps are compared. NaN where they are not.
  function gapsOf(values) {
    const { observed, kind, transform } = explorer.data;
    const additive = (value) => (isLog() ? Math.log1p(value / transform.switch) : value);
    return values.map((value, cell) => {
      const seen = observed[time()][cell];
      if (kind === "binary") return Math.sign(value) - Math.sign(seen);
      return kind === "positive" && !(seen > 0) ? NaN : additive(value) - additive(seen);
    });
  }

  function misfitOf(gaps) {
    let squares = 0, area = 0;
    gaps.forEach((gap, cell) => {
      if (Number.isNaN(gap)) return;
      squares += explorer.data.areas[cell] * gap * gap;
      area += explorer.data.areas[cell];
    });
    return Math.sqrt(squares / area);
  }

  function misfitText(misfit) {
    if (Number.isNaN(misfit)) return "none observed";
    if (explorer.data.kind === "binary") return `${rough(100 * misfit * misfit)}% of the area`;
    return isLog() ? `${rough(misfit)} (relative)` : withUnits(rough(misfit));
  }

  function paint(canvas, values, shareOf, colours, blankAtZero) {
    const { pixels } = explorer.data;
    const pen = canvas.getContext("2d");
    const across = canvas.width / pixels[0].length, up = canvas.height / pixels.length;
    const base = isLine() && colours === explorer.data.signedColours ? 0.5 : 0;
    pen.fillStyle = "#fff";
    pen.fillRect(0, 0, canvas.width, canvas.height);
    pixels.forEach((cells, row) => cells.forEach((cell, column) => {
      const value = cell < 0 ? NaN : values[cell];
      if (value === 0 && blankAtZero) return;
      const known = !Number.isNaN(value), share = clip(shareOf(value), 0, 1);
      const [from, to] = isLine() && known ? [base, share] : [0, 1];
      const blank = cell < 0 ? "#f0f2f4" : "#c9cdd2";
      pen.fillStyle = known ? `rgb(${colours[Math.round(share * (colours.length - 1))]})` : blank;
      const left = Math.round(column * across), top = Math.round(canvas.height - (row + to) * up);
      pen.fillRect(left, top, Math.round((column + 1) * across) - left, Math.round(canvas.height - (row + from) * up) - top);
    }));
  }

  function outline(canvas, values, colour, thickness) {
    const { pixels } = explorer.data;
    const pen = canvas.getContext("2d");
    const height = pixels.length, width = pixels[0].length;
    const at = (row, column) => values[pixels[row][column]];
    const differ = (a, b) => (a > 0 && b === 0) || (a === 0 && b > 0);
    const edge = (x, y, toX, toY) => {
      pen.moveTo((x * canvas.width) / width, canvas.height * (1 - y / height));
      pen.lineTo((toX * canvas.width) / width, canvas.height * (1 - toY / height));
    };
    pen.beginPath();
    for (let y = 0; y < height; y++) {
      for (let x = 0; x < width; x++) {
        if (x && differ(at(y, x), at(y, x - 1))) edge(x, y, x, y + 1);
        if (y && differ(at(y, x), at(y - 1, x))) edge(x, y, x + 1, y);
      }
    }
    Object.assign(pen, { strokeStyle: colour, lineWidth: thickness * (Math.max(width, height) > 120 ? 0.6 : 1) });
    pen.lineCap = "square";
    pen.stroke();
  }

  function ramp(canvas, colours, valueAt) {
    const figure = canvas.closest(".view");
    figure.querySelector(".ramp").style.background = `linear-gradient(to right, ${colours.map((rgb) => `rgb(${rgb})`)})`;
    figure.querySelectorAll(".ticks span").forEach((tick, k) => { tick.textContent = valueAt(k / 2); });
  }

  function drawDifference() {
    const { data } = explorer;
    const gaps = gapsOf(explorer.values);
    explorer.misfit = misfitOf(gaps);
    explorer.bestMisfit = misfitOf(bestGaps);
    byId("misfit").value = misfitText(explorer.misfit);
    byId("best-misfit").value = misfitText(explorer.bestMisfit);
    // The colours are fixed by the best fit, so that a worse fit looks worse.
    const limit = data.kind === "binary" ? 1 : 4 * explorer.bestMisfit || 1;
    paint(gapMap, gaps, (gap) => 0.5 + gap / limit / 2, data.signedColours, true);
    const words = ["missed", "agree", "added"];
    ramp(gapMap, data.signedColours, (share) => (data.kind === "binary" ? words[2 * share] : rough(limit * (2 * share - 1))));
    if (!hasAbsence()) return;
    for (const canvas of [map, gapMap]) outline(canvas, data.observed[time()], "#1d2733", canvas === map ? 5 : 3);
  }

  function update() {
    const { data } = explorer, { low, high } = data.scale;
    const levels = controls.map(levelOf);
    controls.forEach((control, k) => {
      if (control.options) return;
      const words = short(valueOf(explorer.inputs[k], levels[k]));
      control.closest("label").querySelector("output").value = words;
      control.setAttribute("aria-valuetext", words);
    });
    when.closest("label").querySelector("output").value = data.times[time()] ?? "";
    explorer.values = predict(data, columnsAt(levels), time());
    const shareOf = (value) => (isLog() ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low));
    paint(map, explorer.values, shareOf, low === -high ? data.signedColours : data.colours, hasAbsence());
    ramp(map, data.colours, (share) => rough(between(low, high, isLog(), share)));
    if (data.observed) drawDifference();
    if (hasAbsence()) outline(map, explorer.values, "#d55e00", 3);
    read();
  }

  function read() {
    const { pixels, labels, extent, observed, kind } = explorer.data;
    for (const mark of document.querySelectorAll("#explorer .cursor")) mark.hidden = !cursor;
    if (!cursor) {
      byId("pointer").textContent = "Point at a map, or touch it, or give it the focus and use the arrow keys.";
      return;
    }
    const shares = [(cursor.column + 0.5) / pixels[0].length, (cursor.row + 0.5) / pixels.length];
    for (const mark of document.querySelectorAll("#explorer .cursor")) {
      Object.assign(mark.style, { left: `${100 * shares[0]}%`, bottom: `${100 * shares[1]}%` });
    }
    const place = shares.slice(0, isLine() ? 1 : 2).map((share, k) =>
      `${labels[k]} ${short(between(extent[2 * k], extent[2 * k + 1], false, share))}`);
    const cell = pixels[cursor.row][cursor.column];
    const said = (value = NaN) => {
      if (Number.isNaN(value)) return "no value";
      return value === 0 && hasAbsence() ? "absent" : withUnits(short(value));
    };
    let text = `${place.join(", ")}: emulated ${said(explorer.values[cell])}`;
    if (observed) {
      const seen = observed[time()][cell];
      text += `, observed ${kind === "binary" && seen > 0 ? "present" : said(seen)}`;
    }
    byId("pointer").textContent = text;
  }

  function moveCursor(row, column) {
    const { pixels } = explorer.data;
    cursor = { row: clip(row, 0, pixels.length - 1), column: clip(column, 0, pixels[0].length - 1) };
    read();
  }

  function point({ target, offsetX, offsetY }) {
    const { pixels } = explorer.data;
    const row = Math.floor((1 - offsetY / target.clientHeight) * pixels.length);
    moveCursor(row, Math.floor((offsetX / target.clientWidth) * pixels[0].length));
  }

  function press(event) {
    const step = { ArrowUp: [1, 0], ArrowDown: [-1, 0], ArrowRight: [0, 1], ArrowLeft: [0, -1] }[event.key];
    if (!step) return;
    event.preventDefault();
    const { pixels } = explorer.data, stride = event.shiftKey ? 10 : 1;
    const from = cursor ?? { row: pixels.length >> 1, column: pixels[0].length >> 1 };
    moveCursor(from.row + stride * step[0], from.column + stride * step[1]);
  }

  function retime() {
    const { data } = explorer;
    if (data.observed) bestGaps = gapsOf(predict(data, columnsAt(data.start), time()));
    update();
  }

  function reset() {
    controls.forEach((control, k) => {
      const level = explorer.data.start[k];
      if (control.options) control.selectedIndex = Math.floor(level * control.options.length);
      else control.value = level;
    });
    retime();
  }

  function show(view) {
    explorer.data = view;
    cursor = null;
    for (const canvas of [map, gapMap]) {
      canvas.width = Math.round(900 / Math.max(1, view.aspect));
      canvas.height = Math.round(canvas.width * view.aspect);
      canvas.parentNode.style.setProperty("--aspect", view.aspect);
    }
    when.max = Math.max(view.times.length - 1, 0);
    when.value = view.time;
    when.closest("label").hidden = !view.times.length;
    for (const part of document.querySelectorAll("#explorer .compared")) part.hidden = !view.observed;
    byId("margins").hidden = !hasAbsence();
    byId("quantity").textContent = `Emulated: ${view.quantity}`;
    byId("gap").textContent = isLog() && view.kind !== "binary" ? "Emulated over observed, as a natural log" : "Emulated minus observed";
    byId("coarse").textContent = view.thinned
      ? `The map is coarsened to ${view.pixels[0].length} × ${view.pixels.length} pixels, each showing the cell nearest its centre. The misfit is of those cells.`
      : "";
  }

  for (const canvas of [map, gapMap]) {
    canvas.addEventListener("pointermove", point);
    canvas.addEventListener("pointerdown", point);
    canvas.addEventListener("keydown", press);
  }
  for (const control of controls) control.addEventListener("input", update);
  when.addEventListener("input", retime);
  byId("reset").addEventListener("click", reset);
  choice?.addEventListener("input", () => {
    show(explorer.views[choice.selectedIndex]);
    retime();
  });
  show(explorer.views[choice?.selectedIndex ?? 0]);
  reset();
})();
