// On a phone a whole figure's text would be too small, so its panels and the entries of its legend are shown one by one.
"use strict";

function cutIntoPanels() {
  const create = (name, attributes) => {
    const element = document.createElementNS("http://www.w3.org/2000/svg", name);
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    return element;
  };
  for (const image of document.querySelectorAll("img[data-parts]")) {
    const { size, panels, keys } = JSON.parse(image.dataset.parts);
    const inches = panels[0][2] < 2.5 && panels.length > 1 ? 2 * panels[0][2] : Math.max(panels[0][2], 3.2); // to a line
    const holder = Object.assign(document.createElement("div"), { className: "panels", role: "img", ariaLabel: image.alt });
    for (const boxes of [panels, keys]) {
      const line = holder.appendChild(document.createElement("div"));
      for (const box of boxes) {
        const part = line.appendChild(create("svg", { viewBox: box.join(" ") }));
        part.style.width = `${(99.9 * box[2]) / inches}%`;
        part.append(create("image", { href: image.src, width: size[0], height: size[1], preserveAspectRatio: "none" }));
      }
    }
    image.removeAttribute("data-parts");
    image.before(holder);
  }
}

const phone = matchMedia("screen and (max-width: 760px)");
if (phone.matches) cutIntoPanels();
phone.addEventListener("change", cutIntoPanels);
