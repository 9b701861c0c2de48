"use strict";
// Draws each canvas's data-scene: lines, labels and coloured points, with z up. Drag turns it; the wheel zooms.
const BACKGROUND = 0xff40332b;
const FOCAL_SHARE = 0.8;
const RADIANS_A_PIXEL = 0.006;
const NEAREST = 0.02;

function bytesOf(text) {
  return Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
}

function show(canvas) {
  const scene = JSON.parse(canvas.dataset.scene);
  const points = new Int16Array(bytesOf(scene.points).buffer);
  const colours = new Uint32Array(bytesOf(scene.colours).buffer);
  const context = canvas.getContext("2d");
  const { width, height } = canvas;
  const image = context.createImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  const depths = new Float32Array(width * height);
  let { yaw, pitch, distance } = scene.view;

  // From a point to its column, row and depth, for a viewer who circles the scene's centre.
  function projector() {
    const [cy, sy, cp, sp] = [Math.cos(yaw), Math.sin(yaw), Math.cos(pitch), Math.sin(pitch)];
    const [x0, y0, z0] = scene.view.centre;
    return (x, y, z) => {
      const ahead = cy * (x - x0) + sy * (y - y0);
      const left = cy * (y - y0) - sy * (x - x0);
      const depth = cp * ahead - sp * (z - z0) + distance;
      const scale = (FOCAL_SHARE * width) / depth;
      return [width / 2 - scale * left, height / 2 - scale * (sp * ahead + cp * (z - z0)), depth];
    };
  }

  function drawPoints(project) {
    pixels.fill(BACKGROUND);
    depths.fill(Infinity);
    for (let index = 0; index < colours.length; index++) {
      const at = 3 * index;
      const [u, v, depth] = project(scene.unit * points[at], scene.unit * points[at + 1], scene.unit * points[at + 2]);
      if (depth < NEAREST || !(u >= 0 && v >= 0 && u < width - 1 && v < height - 1)) continue;
      for (const offset of [0, 1, width, width + 1]) {
        const cell = Math.floor(v) * width + Math.floor(u) + offset;
        if (depth < depths[cell]) [depths[cell], pixels[cell]] = [depth, colours[index]];
      }
    }
    context.putImageData(image, 0, 0);
  }

  function draw() {
    const project = projector();
    drawPoints(project);
    context.lineWidth = 1.5;
    for (const line of scene.lines) {
      const corners = line.points.map((point) => project(...point));
      if (corners.some((corner) => corner[2] < NEAREST)) continue;
      context.strokeStyle = line.colour;
      context.beginPath();
      corners.forEach(([u, v]) => context.lineTo(u, v));
      context.stroke();
    }
    context.font = "14px system-ui, sans-serif";
    context.fillStyle = "#fff";
    const taken = [];
    for (const label of scene.labels) {
      let [u, v, depth] = project(...label.point);
      while (taken.some(([column, row]) => Math.abs(column - u) < 70 && Math.abs(row - v) < 15)) v += 4;
      taken.push([u, v]);
      if (depth > NEAREST) context.fillText(label.text, u + 6, v + 16);
    }
    canvas.dataset.yaw = yaw.toFixed(3);
  }

  canvas.addEventListener("pointermove", (event) => {
    if (!event.buttons) return;
    yaw -= RADIANS_A_PIXEL * event.movementX;
    pitch = Math.max(-Math.PI / 2, Math.min(Math.PI / 2, pitch + RADIANS_A_PIXEL * event.movementY));
    draw();
  });
  canvas.addEventListener("click", () => canvas.focus());
  // Only after a click, so that scrolling down the page does not get caught here.
  canvas.addEventListener("wheel", (event) => {
    if (document.activeElement !== canvas) return;
    event.preventDefault();
    distance *= Math.exp(event.deltaY / 800);
    draw();
  });
  canvas.tabIndex = 0;
  draw();
}

document.querySelectorAll("canvas[data-scene]").forEach(show);
