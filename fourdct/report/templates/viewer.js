"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const [phase, level, width, marks, difference] =
  ["phase", "level", "width", "marks", "difference"].map(byId);
const frames = data.panes[0].shown.length;
const extent = data.box.map(([low, high]) => high - low);
const PIXELS_A_MM = 900 / Math.max(...extent);
const ARTIFACT = "#ff5c5c", TUMOUR = "#5cc8ff", OTHER_VIEW = "gold", OUTLINE = "#7be07b";
const FINDING = "orange", NEAR_CUT_MM = 15, DIFFERENCE_HU = 300;
const scratch = document.createElement("canvas");
let timer = null;
let lastRequest = 0;
let finding = null;

// Undoes Cutter.packed in cuts.py.
async function unpack(text, { columns, rows }) {
  if (text === null) return null;
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const greys = new Uint8Array(await new Response(stream).arrayBuffer());
  const changes = new Int16Array(greys.length), area = columns * rows;
  for (let at = 0; at < greys.length; at++) {
    const left = at % columns ? changes[at - 1] : 0;
    const above = at >= columns ? changes[at - columns] : 0;
    const earlier = at >= area ? greys[at - area] : 0;
    greys[at] += earlier + ((left + above) >> 1);
    changes[at] = greys[at] - earlier;
  }
  return greys;
}

function buildView(view) {
  const element = byId("view").content.firstElementChild.cloneNode(true);
  const wide = extent[view.across];
  element.style.setProperty("--share", wide / extent[view.upright]);
  element.style.setProperty("--panes", data.panes.length);
  element.style.setProperty("--of-widest", wide / Math.max(extent[0], extent[1]));
  element.querySelector("span").textContent = view.name;
  view.output = element.querySelector("output");
  view.slider = element.querySelector("input");
  Object.assign(view.slider, { id: view.name.toLowerCase(), max: view.places.length - 1 });
  view.slider.value = view.first;
  for (const pane of view.panes) {
    const figure = byId("pane").content.firstElementChild.cloneNode(true);
    figure.querySelectorAll("b").forEach((label, side) => (label.textContent = view.sides[side]));
    pane.caption = figure.querySelector("figcaption");
    pane.canvas = figure.querySelector("canvas");
    pane.canvas.width = Math.max(Math.round(wide * PIXELS_A_MM), 1);
    pane.canvas.height = Math.max(Math.round(extent[view.upright] * PIXELS_A_MM), 1);
    pane.canvas.addEventListener("mousemove", (event) => tellPlace(placeOf(event, view)));
    pane.canvas.addEventListener("click", (event) => cutThrough(placeOf(event, view)));
    element.querySelector(".panes").append(figure);
  }
  byId("views").append(element);
}

const cutPlace = (view) => view.places[view.slider.value];
// Down the screen, z falls and y grows.
const down = (view, mm) => (view.upright === 2 ? -mm : mm);
const topOf = (view, range) => Math.min(...range.map((mm) => down(view, mm)));
const crossing = (axis) => cutPlace(data.views.find((view) => view.normal === axis));

function placeOf(event, view) {
  const box = event.target.getBoundingClientRect();
  const place = Array(3).fill(cutPlace(view));
  const share = (event.clientX - box.left) / box.width;
  place[view.across] = data.box[view.across][0] + share * extent[view.across];
  const below = ((event.clientY - box.top) / box.height) * extent[view.upright];
  place[view.upright] = down(view, topOf(view, data.box[view.upright]) + below);
  return place;
}

function tellPlace(place) {
  byId("pointer").textContent = `x, y, z = ${place.map((mm) => mm.toFixed(1)).join(", ")} mm`;
}

function cutThrough(place) {
  for (const view of data.views) {
    const distances = view.places.map((each) => Math.abs(each - place[view.normal]));
    view.slider.value = distances.indexOf(Math.min(...distances));
  }
  show();
}

// With `less`, it is the difference from that: orange where brighter, and blue where darker.
function drawCut(context, view, pane, greys, less) {
  const { columns, rows, across, upright } = pane;
  const shades = Uint8ClampedArray.from(
    data.greys, (value) => 255 * ((value - level.value) / width.value + 0.5));
  const picture = new ImageData(columns, rows);
  greys.forEach((grey, at) => {
    const change = less ? (255 * (data.greys[grey] - data.greys[less[at]])) / DIFFERENCE_HU : 0;
    const shade = less ? shades[grey] / 4 : shades[grey];
    picture.data[4 * at] = shade + Math.max(change, 0);
    picture.data[4 * at + 1] = shade + Math.abs(change) / 3;
    picture.data[4 * at + 2] = shade + Math.max(-change, 0);
    picture.data[4 * at + 3] = 255;
  });
  Object.assign(scratch, { width: columns, height: rows });
  scratch.getContext("2d").putImageData(picture, 0, 0);
  context.drawImage(scratch, across[0], topOf(view, upright), across[1] - across[0], upright[1] - upright[0]);
}

function drawLine(context, view, colour, points) {
  context.strokeStyle = colour;
  context.beginPath();
  for (const [across, upright] of points) context.lineTo(across, down(view, upright));
  context.stroke();
}

// Undoes outline in changes.py.
function drawOutline(context, view, { low, step, cells, bits }) {
  const bytes = atob(bits), at = [];
  at[view.normal] = Math.floor((cutPlace(view) - low[view.normal]) / step);
  const inside = (i, j) => {
    [at[view.across], at[view.upright]] = [i, j];
    const bit = (at[2] * cells + at[1]) * cells + at[0];
    return at.every((n) => n >= 0 && n < cells) && (bytes.charCodeAt(bit >> 3) & (128 >> bit % 8)) > 0;
  };
  const corner = (i, j) => [low[view.across] + i * step, low[view.upright] + j * step];
  for (let i = 0; i <= cells; i++) {
    for (let j = 0; j <= cells; j++) {
      if (inside(i, j) !== inside(i - 1, j)) drawLine(context, view, OUTLINE, [corner(i, j), corner(i, j + 1)]);
      if (inside(i, j) !== inside(i, j - 1)) drawLine(context, view, OUTLINE, [corner(i, j), corner(i + 1, j)]);
    }
  }
}

function drawMarks(context, view, artifacts, withTumour) {
  const line = (colour, ...points) => drawLine(context, view, colour, points);
  const [left, right] = data.box[view.across], [bottom, top] = data.box[view.upright];
  const tick = Math.max(...extent) / 40, [across, upright] = [view.across, view.upright].map(crossing);
  const ticksAt = (colour, height) => {
    line(colour, [left, height], [left + tick, height]);
    line(colour, [right, height], [right - tick, height]);
  };
  ticksAt(OTHER_VIEW, upright);
  line(OTHER_VIEW, [across, top], [across, top - tick]);
  line(OTHER_VIEW, [across, bottom], [across, bottom + tick]);
  if (view.upright === 2) for (const z of artifacts) ticksAt(ARTIFACT, z);
  const [near, far] = finding ? finding.box[view.normal] : [];
  if (near <= cutPlace(view) && cutPlace(view) <= far) {
    const [a, b] = finding.box[view.across], [c, d] = finding.box[view.upright];
    line(FINDING, [a, c], [b, c], [b, d], [a, d], [a, c]);
  }
  if (!withTumour) return;
  data.paths.forEach((path, point) => {
    if (path.every((place) => Math.abs(place[view.normal] - cutPlace(view)) > NEAR_CUT_MM)) return;
    line(TUMOUR, ...path.map((place) => [place[view.across], place[view.upright]]));
    const now = data.marks[phase.value][point];
    if (!now) return;
    for (const [i, j] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      line(TUMOUR, ...data.markMm.map((mm) => [now[view.across] + mm * i, now[view.upright] + mm * j]));
    }
  });
}

function drawPane(view, number, cuts) {
  const pane = view.panes[number], { title, names, shown, artifacts } = data.panes[number];
  const volume = shown[phase.value], context = pane.canvas.getContext("2d");
  const x = pane.canvas.width / extent[view.across], y = pane.canvas.height / extent[view.upright];
  const area = pane.columns * pane.rows, subtracts = difference.checked && number > 0;
  const greys = (n) => cuts[n]?.subarray(area * data.panes[n].shown[phase.value]).subarray(0, area);
  const heading = subtracts ? `${title} less ${data.panes[0].title.toLowerCase()}` : title;
  pane.caption.textContent = data.panes.length > 1 ? `${heading}: ${names[volume]}` : names[volume];
  context.resetTransform();
  context.fillRect(0, 0, pane.canvas.width, pane.canvas.height);
  // From here on, places are mm across and down.
  context.setTransform(x, 0, 0, y, -x * data.box[view.across][0], -y * topOf(view, data.box[view.upright]));
  if (cuts[number]) drawCut(context, view, pane, greys(number), subtracts && greys(0));
  if (!marks.checked) return;
  context.lineWidth = 1.5 / PIXELS_A_MM;
  const outline = data.outlines[number][volume];
  if (outline) drawOutline(context, view, outline);
  context.lineWidth = 3 / PIXELS_A_MM;
  drawMarks(context, view, artifacts[volume], number === data.panes.length - 1);
}

function currentCuts(view) {
  if (view.unpackedAt !== view.slider.value) {
    const at = (view.unpackedAt = view.slider.value);
    view.unpacked = Promise.all(view.panes.map((pane) => unpack(pane.cuts[at], pane)));
  }
  return view.unpacked;
}

async function show() {
  const request = ++lastRequest;
  byId("views").setAttribute("aria-busy", true);
  const cuts = await Promise.all(data.views.map(currentCuts));
  if (request !== lastRequest) return;
  data.views.forEach((view, at) => {
    view.panes.forEach((_, number) => drawPane(view, number, cuts[at]));
    view.output.value = `${"xyz"[view.normal]} = ${cutPlace(view).toFixed(1)} mm`;
  });
  const moving = data.panes.filter((pane) => pane.names.length > 1).pop() || data.panes[0];
  byId("phase-value").value = moving.names[moving.shown[phase.value]];
  for (const { id, value } of [level, width]) {
    byId(`${id}-value`).value = data.isCt ? `${Math.round(value)} HU` : Number(value).toPrecision(3);
  }
  byId("views").setAttribute("aria-busy", false);
}

function setPlaying(playing) {
  clearInterval(timer);
  timer = playing ? setInterval(() => showFrame((+phase.value + 1) % frames), data.frameMs) : null;
  byId("play").textContent = playing ? "Pause" : "Play";
}

function showFrame(frame) {
  phase.value = frame;
  show();
}

function setWindow([middle, span]) {
  const low = data.greys[0], high = data.greys[255];
  Object.assign(level, { min: Math.min(low, middle), max: Math.max(high, middle), value: middle });
  Object.assign(width, { min: Math.min((high - low) / 80, span), max: Math.max(high - low, span), value: span });
}

function describe() {
  const held = data.views.map((view) => `${view.places.length} ${view.name.toLowerCase()}`);
  const { across, columns } = data.views[0].panes[data.panes.length - 1];
  return `This file holds ${held.join(", ")} cuts, in pixels `
    + `${((across[1] - across[0]) / columns).toFixed(1)} mm wide and 256 levels. `
    + "Click a view to move the others. Red marks are artifacts, and gold ones the other views."
    + (data.outlines.flat().some(Boolean) ? " Green is the target, as found in that image." : "")
    + (difference.disabled ? "" : ` A difference is orange at +${DIFFERENCE_HU} HU, and blue at -${DIFFERENCE_HU}.`)
    + (data.paths.length ? " Blue is the tumour, as the motion has it." : "");
}

async function start() {
  data.views.forEach(buildView);
  Object.assign(phase, { max: frames - 1, value: data.frame });
  phase.disabled = byId("play").disabled = frames < 2;
  byId("presets").hidden = !data.isCt;
  difference.disabled = !data.comparable;
  document.querySelectorAll("#findings button").forEach((button, number) => {
    button.addEventListener("click", () => {
      finding = data.findings[number];
      setPlaying(false);
      marks.checked = true;
      phase.value = finding.frame ?? phase.value;
      cutThrough(finding.centre);
      byId("viewer").scrollIntoView();
    });
  });
  setWindow(data.window);
  byId("viewer").addEventListener("input", show);
  phase.addEventListener("input", () => setPlaying(false));
  byId("play").addEventListener("click", () => setPlaying(timer === null));
  byId("large").addEventListener("input", ({ target }) => {
    byId("viewer").classList.toggle("large", target.checked);
  });
  for (const button of byId("presets").children) {
    button.addEventListener("click", () => {
      setWindow(button.dataset.window.split(",").map(Number));
      show();
    });
  }
  for (const row of document.querySelectorAll("tr[data-frame]")) {
    row.addEventListener("click", () => {
      setPlaying(false);
      showFrame(row.dataset.frame);
      byId("viewer").scrollIntoView();
    });
  }
  await show();
  byId("status").textContent = describe();
}

start();
