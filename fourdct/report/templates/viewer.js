"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const [phase, level, width, marks] = ["phase", "level", "width", "marks"].map(byId);
const frames = data.panes[0].shown.length;
const extent = data.box.map(([low, high]) => high - low);
const PIXELS_A_MM = 900 / Math.max(...extent);
const ARTIFACT = "#ff5c5c", TUMOUR = "#5cc8ff", OTHER_VIEW = "gold";
const NEAR_CUT_MM = 15;
const scratch = document.createElement("canvas");
let timer = null;
let lastRequest = 0;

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
  element.style.setProperty("--share", (data.panes.length * wide) / extent[2]);
  element.style.setProperty("--of-widest", wide / Math.max(extent[0], extent[1]));
  element.querySelector("span").textContent = view.name;
  view.output = element.querySelector("output");
  view.slider = element.querySelector("input");
  Object.assign(view.slider, { id: view.name.toLowerCase(), max: view.places.length - 1 });
  view.slider.value = view.first;
  for (const pane of view.panes) {
    const figure = byId("pane").content.firstElementChild.cloneNode(true);
    figure.querySelector(".left").textContent = view.sides[0];
    figure.querySelector(".right").textContent = view.sides[1];
    pane.caption = figure.querySelector("figcaption");
    pane.canvas = figure.querySelector("canvas");
    pane.canvas.width = Math.max(Math.round(wide * PIXELS_A_MM), 1);
    pane.canvas.height = Math.max(Math.round(extent[2] * PIXELS_A_MM), 1);
    pane.canvas.addEventListener("mousemove", (event) => tellPlace(placeOf(event, view)));
    pane.canvas.addEventListener("click", (event) => cutThrough(placeOf(event, view), view));
    element.querySelector(".panes").append(figure);
  }
  byId("views").append(element);
}

const cutPlace = (view) => view.places[view.slider.value];
const otherView = (view) => data.views[1 - data.views.indexOf(view)];

function placeOf(event, view) {
  const box = event.target.getBoundingClientRect();
  const place = [cutPlace(view), cutPlace(view), 0];
  const share = (event.clientX - box.left) / box.width;
  place[view.across] = data.box[view.across][0] + share * extent[view.across];
  place[2] = data.box[2][1] - ((event.clientY - box.top) / box.height) * extent[2];
  return place;
}

function tellPlace(place) {
  byId("pointer").textContent = `x, y, z = ${place.map((mm) => mm.toFixed(1)).join(", ")} mm`;
}

function cutThrough(place, view) {
  const other = otherView(view);
  const distances = other.places.map((each) => Math.abs(each - place[view.across]));
  other.slider.value = distances.indexOf(Math.min(...distances));
  show();
}

function drawCut(context, pane, greys, volume) {
  const { columns, rows, across, up } = pane;
  const shades = Uint8ClampedArray.from(
    data.greys, (value) => 255 * ((value - level.value) / width.value + 0.5));
  const picture = new ImageData(columns, rows);
  greys.subarray(volume * columns * rows, (volume + 1) * columns * rows).forEach((grey, at) => {
    picture.data[4 * at] = picture.data[4 * at + 1] = picture.data[4 * at + 2] = shades[grey];
    picture.data[4 * at + 3] = 255;
  });
  Object.assign(scratch, { width: columns, height: rows });
  scratch.getContext("2d").putImageData(picture, 0, 0);
  context.drawImage(scratch, across[0], -up[1], across[1] - across[0], up[1] - up[0]);
}

function drawLine(context, colour, points) {
  context.strokeStyle = colour;
  context.beginPath();
  for (const [across, z] of points) context.lineTo(across, -z);
  context.stroke();
}

function drawMarks(context, view, artifacts, withTumour) {
  const [left, right] = data.box[view.across], [bottom, top] = data.box[2];
  const tick = Math.max(...extent) / 40, other = cutPlace(otherView(view));
  context.lineWidth = 3 / PIXELS_A_MM;
  for (const z of artifacts) {
    drawLine(context, ARTIFACT, [[left, z], [left + tick, z]]);
    drawLine(context, ARTIFACT, [[right, z], [right - tick, z]]);
  }
  drawLine(context, OTHER_VIEW, [[other, top], [other, top - tick]]);
  drawLine(context, OTHER_VIEW, [[other, bottom], [other, bottom + tick]]);
  if (!withTumour) return;
  data.paths.forEach((path, point) => {
    if (path.every((place) => Math.abs(place[1 - view.across] - cutPlace(view)) > NEAR_CUT_MM)) return;
    drawLine(context, TUMOUR, path.map((place) => [place[view.across], place[2]]));
    const now = data.marks[phase.value][point];
    if (!now) return;
    for (const [x, z] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      drawLine(context, TUMOUR, data.markMm.map((mm) => [now[view.across] + mm * x, now[2] + mm * z]));
    }
  });
}

function drawPane(view, number, greys) {
  const pane = view.panes[number], { title, names, shown, artifacts } = data.panes[number];
  const volume = shown[phase.value], context = pane.canvas.getContext("2d");
  const x = pane.canvas.width / extent[view.across], y = pane.canvas.height / extent[2];
  pane.caption.textContent = data.panes.length > 1 ? `${title}: ${names[volume]}` : names[volume];
  context.resetTransform();
  context.fillRect(0, 0, pane.canvas.width, pane.canvas.height);
  // From here on, places are mm across and minus z.
  context.setTransform(x, 0, 0, y, -x * data.box[view.across][0], y * data.box[2][1]);
  if (greys) drawCut(context, pane, greys, volume);
  if (marks.checked) drawMarks(context, view, artifacts[volume], number === data.panes.length - 1);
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
    cuts[at].forEach((greys, number) => drawPane(view, number, greys));
    view.output.value = `${"yx"[view.across]} = ${cutPlace(view).toFixed(1)} mm`;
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
  return `This file holds ${held.join(" and ")} cuts, with every axial slice, in pixels `
    + `${((across[1] - across[0]) / columns).toFixed(1)} mm wide and 256 levels. `
    + "Click a view to move the other. Red marks are artifacts, and gold ones the other view."
    + (data.paths.length ? " Blue is the tumour, as the motion has it." : "");
}

async function start() {
  data.views.forEach(buildView);
  Object.assign(phase, { max: frames - 1, value: data.frame });
  phase.disabled = byId("play").disabled = frames < 2;
  byId("presets").hidden = !data.isCt;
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
