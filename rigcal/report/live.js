"use strict";
// Whatever comes from the server is set as text or as numbers, and never as markup.
const RETRY_MS = 500;
const TIMEOUT_MS = 4000;
const NOTES = { taken: [880, 1320], undone: [440, 330], enough: [660, 880, 1100, 1320] };
const NOTE_SECONDS = 0.12;

const element = (id) => document.getElementById(id);
const key = new URLSearchParams(location.search).get("key");
const address = (path, query = {}) => `${path}?${new URLSearchParams({ key, ...query })}`;
const figures = new Map();
let audio = null;
let shown = null;
let lead = null;

function play(notes) {
  if (element("sound").ariaPressed !== "true") return;
  notes.forEach((frequency, index) => {
    const tone = new OscillatorNode(audio, { frequency, type: "triangle" });
    tone.connect(audio.destination);
    tone.start(audio.currentTime + index * NOTE_SECONDS);
    tone.stop(audio.currentTime + (index + 1) * NOTE_SECONDS);
  });
}

function showHint({ headline, detail, tone }) {
  // A screen reader would repeat a text that is set again.
  if (element("headline").textContent !== headline) element("headline").textContent = headline;
  if (element("detail").textContent !== detail) element("detail").textContent = detail;
  element("hint").className = tone;
}

function showCamera(camera, lines) {
  if (!figures.has(camera.name)) {
    figures.set(camera.name, element("camera").content.firstElementChild.cloneNode(true));
    element("cameras").append(figures.get(camera.name));
  }
  const figure = figures.get(camera.name);
  const isLead = camera.name === lead;
  figure.classList.toggle("lead", isLead);
  figure.classList.toggle("out", !camera.jpeg);
  const notes = !camera.jpeg ? ["no image"] : isLead && camera.board ? lines : [];
  figure.querySelector("figcaption").textContent = [camera.name, ...notes].join(" · ");
  if (!camera.jpeg) return;
  const [width, height] = camera.size;
  const draw = (selector, points) =>
    figure.querySelectorAll(selector).forEach((shape) => shape.setAttribute("points", (points ?? []).join(" ")));
  figure.style.setProperty("--aspect", width / height);
  figure.querySelector("img").src = `data:image/jpeg;base64,${camera.jpeg}`;
  figure.querySelector("svg").setAttribute("viewBox", `0 0 ${width} ${height}`);
  draw(".board", camera.board);
  draw(".target", camera.target);
  draw(".nearer", camera.target && [0, 1].map((step) => camera.target[(camera.nearer_edge + step) % 4]));
}

function showUncertainty({ history, goal }) {
  const [, near, far] = history.at(-1) ?? [];
  const rounded = (pixels) => (pixels === undefined ? "–" : pixels.toFixed(pixels < 1 ? 2 : pixels < 10 ? 1 : 0));
  element("near").textContent = rounded(near);
  element("far").textContent = rounded(far);
  // On a logarithmic scale, with the goal at a fixed height.
  const top = Math.log(Math.max(4, ...history.map(([, pixels]) => pixels / goal)));
  const first = history[0]?.[0];
  const span = Math.max(history.at(-1)?.[0] - first, 8);
  const place = ([views, pixels]) => [
    8 + (284 * (views - first)) / span,
    Math.min(60 - (52 * Math.log(pixels / goal)) / top, 77),
  ];
  element("curve").setAttribute("points", [...history.slice(0, 1), ...history].map(place).join(" "));
  element("goal-label").textContent = `goal: ${goal} px`;
}

function showSensors(sensors) {
  const rows = sensors.map((sensor) => {
    const row = document.createElement("tr");
    row.classList.toggle("out", Boolean(sensor.problem));
    for (const text of [sensor.name, sensor.board, sensor.rate.toFixed(1), sensor.lost, sensor.pps]) {
      row.insertCell().textContent = text || "–";
    }
    return row;
  });
  element("sensors").replaceChildren(...rows);
  const problems = sensors.filter((sensor) => sensor.problem).map((sensor) => `${sensor.name}: ${sensor.problem}`);
  element("problems").textContent = problems.join("\n");
}

function showLive(state) {
  const lidars = state.sensors.filter((sensor) => sensor.is_lidar && sensor.board);
  const lines = lidars.map((sensor) => `${sensor.name}: ${sensor.board}`);
  lead = state.cameras.find((camera) => camera.target)?.name ?? lead ?? state.cameras[0].name;
  element("cameras").style.setProperty("--others", Math.max(state.cameras.length - 1, 1));
  state.cameras.forEach((camera) => showCamera(camera, lines));
  showUncertainty(state);
  showSensors(state.sensors);
  element("views").textContent = state.views;
  element("views-label").textContent = state.solving ? "views, solving" : "views";
  element("doubt").textContent = state.doubt;
  element("finish").classList.toggle("enough", state.enough);
  if (shown && state.enough && !shown.enough) play(NOTES.enough);
  else if (shown && state.views !== shown.views) play(state.views > shown.views ? NOTES.taken : NOTES.undone);
  shown = state;
}

async function ask(path, query) {
  const response = await fetch(address(path, query), { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response;
}

async function follow() {
  for (let after = 0; ; ) {
    try {
      const state = await (await ask("state", { after })).json();
      after = state.sequence;
      if (!state.phase) continue;
      showHint(state);
      element("live").hidden = state.phase !== "live";
      if (state.phase === "live") showLive(state);
      if (state.report) {
        // The server ends once it has sent this. In a frame, the report's links need a base of their own.
        const report = await (await ask("report")).text();
        element("report").srcdoc = report.replaceAll('<a href="#', '<a href="about:srcdoc#');
        element("report").hidden = false;
      }
      if (state.phase === "done") return;
    } catch {
      showHint({ headline: "No connection", detail: "rigcal has ended, or the network is down.", tone: "wrong" });
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    }
  }
}

function toggle(button) {
  button.ariaPressed = String(button.ariaPressed !== "true");
  return button.ariaPressed === "true";
}

for (const button of document.querySelectorAll("[data-command]")) {
  button.onclick = () => fetch(address(button.dataset.command), { method: "POST" });
}
element("mirror").onclick = () => element("cameras").classList.toggle("mirrored", toggle(element("mirror")));
element("sound").onclick = () => audio && toggle(element("sound")) && play(NOTES.taken);
// A browser plays no sound before the first touch, so any touch switches it on.
addEventListener(
  "click",
  () => {
    audio = new AudioContext();
    toggle(element("sound"));
    play(NOTES.taken.slice(1));
    navigator.wakeLock?.request().catch(() => {});
  },
  { once: true },
);
follow();
