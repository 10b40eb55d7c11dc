// The sliders and the map. `explorer.values` holds what is drawn, for the cells that `explorer.data.pixels` indexes.
const explorer = { data: JSON.parse(document.getElementById("emulator-data").textContent, unpack), values: null };

(() => {
  const { data } = explorer, { pixels, scale, extent } = data;
  const [map, pointer, when] = ["map", "pointer", "time"].map((id) => document.getElementById(id));
  const sliders = [...document.querySelectorAll("input.parameter")];
  const pen = map.getContext("2d"), height = pixels.length, width = pixels[0].length, line = !data.labels[1];
  const short = (value) => {
    const size = Math.abs(value);
    return size && (size < 1e-3 || size >= 1e6) ? value.toExponential(2) : String(Number(value.toPrecision(4)));
  };
  const between = (low, high, log, share) => (log ? low * (high / low) ** share : low + (high - low) * share);
  const shareOf = (value) =>
    clip(scale.log ? Math.log(value / scale.low) / Math.log(scale.high / scale.low) : value / scale.high, 0, 1);
  const at = (values, row, column) => (pixels[row][column] < 0 ? NaN : values[pixels[row][column]]);

  function paint(values) {
    const [across, up] = [map.width / width, map.height / height];
    pen.fillStyle = "#fff";
    pen.fillRect(0, 0, map.width, map.height);
    pixels.forEach((cells, row) => cells.forEach((cell, column) => {
      const value = values[cell];
      if (value === 0) return;
      const known = value > 0, tall = line && known ? 0.95 * shareOf(value) : 1;
      const colour = data.colours[Math.round(shareOf(value) * (data.colours.length - 1))];
      pen.fillStyle = known ? `rgb(${colour})` : cell < 0 ? "#f0f2f4" : "#c9cdd2";
      const [left, top] = [Math.round(column * across), Math.round(map.height - (row + tall) * up)];
      pen.fillRect(left, top, Math.round((column + 1) * across) - left, Math.round(map.height - row * up) - top);
    }));
  }

  function outline(values, colour, thickness) {
    const [across, up] = [map.width / width, map.height / height];
    const differ = (a, b) => (a > 0 && b === 0) || (a === 0 && b > 0);
    const edge = (x, y, toX, toY) => {
      pen.moveTo(x * across, map.height - y * up);
      pen.lineTo(toX * across, map.height - toY * up);
    };
    pen.beginPath();
    for (let y = 0; y < height; y++) {
      for (let x = 0; x < width; x++) {
        if (x && differ(at(values, y, x), at(values, y, x - 1))) edge(x, y, x, y + 1);
        if (y && differ(at(values, y, x), at(values, y - 1, x))) edge(x, y, x + 1, y);
      }
    }
    Object.assign(pen, { strokeStyle: colour, lineWidth: thickness * (Math.max(width, height) > 120 ? 0.6 : 1) });
    pen.lineCap = "square";
    pen.stroke();
  }

  function update() {
    const unit = sliders.map((slider) => slider.valueAsNumber), time = when ? when.valueAsNumber : 0;
    sliders.forEach((slider, k) => {
      const words = short(between(data.lower[k], data.upper[k], data.log[k], unit[k]));
      slider.parentNode.querySelector("output").value = words;
      slider.setAttribute("aria-valuetext", words);
    });
    if (when) when.parentNode.querySelector("output").value = data.times[time];
    explorer.values = predict(data, unit, time);
    paint(explorer.values);
    if (data.observed) outline(data.observed[time], "#1d2733", 5);
    outline(explorer.values, "#d55e00", 3);
  }

  function reset() {
    sliders.forEach((slider, k) => { slider.value = data.start[k]; });
    update();
  }

  map.addEventListener("pointermove", ({ offsetX, offsetY }) => {
    const [x, y] = [offsetX / map.clientWidth, 1 - offsetY / map.clientHeight].map((share) => clip(share, 0, 0.9999));
    const value = at(explorer.values, Math.floor(y * height), Math.floor(x * width));
    const place = [x, y].slice(0, line ? 1 : 2).map((share, k) =>
      `${data.labels[k]} ${short(between(extent[2 * k], extent[2 * k + 1], false, share))}`);
    pointer.textContent = `${place.join(", ")}: ${value > 0 ? short(value) : value === 0 ? "absent" : "no value"}`;
  });
  for (const input of document.querySelectorAll("#explorer input")) input.addEventListener("input", update);
  document.getElementById("reset").addEventListener("click", reset);
  document.getElementById("ramp").style.background =
    `linear-gradient(to right, ${data.colours.map((colour) => `rgb(${colour})`)})`;
  document.querySelectorAll("#ticks span").forEach((tick, k) => {
    tick.textContent = short(Number(between(scale.low, scale.high, scale.log, k / 2).toPrecision(3)));
  });
  reset();
})();
