"use strict";
// Whatever the daemon says enters the page as a text node, and never as markup.

const STATE_EVERY_MS = 500, IMAGES_EVERY_MS = 200, PATIENCE_MS = 4000;
const STALE_AFTER_S = 1.5;
const NO_CONTACT = "No contact with `companion view`. Check that it runs, and that this device can reach it.";

const byId = id => document.getElementById(id);
const isKnown = number => typeof number === "number";
const fixed = (number, digits) => number.toFixed(digits).replace(/^-(?=[0.]+$)/, "");
const ifKnown = (number, words) => isKnown(number) ? words(number) : "";
const percent = share => `${fixed(100 * share, 0)}\u00a0%`;
const counted = (count, one, many = `${one}s`) => `${count} ${count === 1 ? one : many}`;
const listed = (...parts) => parts.filter(Boolean).join(", ");
const ago = seconds => `${seconds < 120 ? `${fixed(seconds, 0)}\u00a0s` : `${fixed(seconds / 60, 0)}\u00a0min`} ago`;
const line = points => `M${points.join("L")}${points.length === 1 ? "h0" : ""}`;

let state = {headline: "Connecting", health: null, path: []}, images = {cameras: []};

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS(byId("path").namespaceURI, tag), attributes, children);
const withCode = text => text.split("`").map((part, index) => index % 2 ? html("code", {}, part) : part);

// An unchanged part is left alone, so that its text can be selected and is not read aloud again.
function show(element, ...children) {
  const fresh = element.cloneNode();
  fresh.append(...children);
  fresh.normalize();
  if (!fresh.isEqualNode(element)) element.replaceChildren(...fresh.childNodes);
}

function showRows(list, rows) {
  show(list, ...rows.flatMap(([name, ...value]) => [html("dt", {}, name), html("dd", {}, ...value)]));
}

// ---- The images

function featureLayer(name, trails) {
  return svg("g", {class: name},
    svg("path", {d: trails.map(line).join("")}),
    svg("path", {class: "dots", d: trails.map(trail => line(trail.slice(0, 1))).join("")}));
}

function markerLayer({markers, width}) {
  const size = width / 24;
  return svg("g", {class: "markers", "font-size": size}, ...markers.flatMap(({id, corners}) => {
    const x = corners.reduce((sum, corner) => sum + corner[0], 0) / corners.length;
    const y = Math.max(Math.min(...corners.map(corner => corner[1])) - 0.7 * size, size / 2);
    return [svg("path", {d: `${line(corners)}Z`}), svg("text", {x, y}, id)];
  }));
}

function coverageLayer({coverage, width, height}) {
  const cells = (coverage ?? []).flatMap((counts, row) => counts.map((count, column) => ({count, row, column})));
  const across = width / (coverage?.[0]?.length || 1), down = height / (coverage?.length || 1);
  const most = Math.max(1, ...cells.map(cell => cell.count));
  return svg("g", {class: "coverage", "font-size": Math.min(across / 3, down / 2, width / 30)},
    ...cells.flatMap(({count, row, column}) => {
      const x = column * across - 0.5, y = row * down - 0.5;
      const shade = {class: count ? "" : "empty", "fill-opacity": count ? 0.1 + 0.2 * count / most : 0.35};
      return [
        svg("rect", {x, y, width: across, height: down, ...shade}),
        svg("text", {x: x + across / 2, y: y + down / 2}, Math.round(count)),
      ];
    }));
}

function countsOf(camera, index) {
  if (camera.coverage) {
    const cells = camera.coverage.flat(), corners = camera.board_corners.length;
    return listed(corners ? counted(corners, "corner") : "no board in view",
      `${cells.filter(Boolean).length} of ${cells.length} cells covered`);
  }
  if (index) return counted(camera.matches.length, "stereo match", "stereo matches");
  return listed(counted(camera.tracks.length + camera.matches.length, "track"),
    camera.markers.length && counted(camera.markers.length, "marker"));
}

function showCamera(figure, camera, index) {
  const part = selector => figure.querySelector(selector);
  part(".image").src = camera.image;
  part("img.mask").hidden = !camera.mask;
  if (camera.mask && part("img.mask").src !== camera.mask) part("img.mask").src = camera.mask;
  // A pixel's coordinates are those of its centre.
  part(".picture svg").setAttribute("viewBox", `-0.5 -0.5 ${camera.width} ${camera.height}`);
  part(".picture svg").replaceChildren(
    coverageLayer(camera),
    featureLayer("tracks", camera.tracks),
    featureLayer("matches", camera.matches),
    featureLayer("corners", camera.board_corners.map(corner => [corner])),
    markerLayer(camera));

  const name = images.cameras.length === 1 ? "Camera" : index ? "Right" : "Left";
  const {mean_share, black_share, white_share, histogram} = camera.exposure, tallest = Math.max(...histogram, 1e-6);
  show(part(".counts"), `${name}: ${countsOf(camera, index)}`);
  show(part(".sharpness"), `Sharpness ${ifKnown(camera.sharpness, percent) || "unknown: no edges"}`);
  part("meter").value = camera.sharpness ?? 0;
  show(part(".exposure"), listed(
    ifKnown(camera.coverage ? null : state.health?.camera.exposure_s, time => `Exposure ${fixed(1000 * time, 1)} ms`),
    `Brightness ${percent(mean_share)}`, `${percent(black_share)} black`, `${percent(white_share)} white`));
  part(".histogram").setAttribute("viewBox", `0 -1 ${histogram.length} 1`);
  show(part(".histogram"), svg("path", {d: histogram.map((share, x) => `M${x},0v${-share / tallest}h1V0`).join("")}));
}

function showImages() {
  const figures = byId("cameras");
  while (figures.children.length > images.cameras.length) figures.lastElementChild.remove();
  while (figures.children.length < images.cameras.length) {
    figures.append(byId("camera").content.firstElementChild.cloneNode(true));
  }
  images.cameras.forEach((camera, index) => showCamera(figures.children[index], camera, index));
  figures.classList.toggle("stale", images.age_s > STALE_AFTER_S);
  byId("layers").hidden = !images.cameras.length;
}

function whyNoImage() {
  const {health} = state;
  if (images.cameras.length) {
    return images.age_s > STALE_AFTER_S ? `The last image came ${ago(images.age_s)}.` : "";
  }
  if (!health) return "No image.";
  if (images.obstacle) return `No image. ${images.obstacle}`;
  if (health.camera.obstacle === "not used") return "No image: the daemon uses no camera.";
  if (health.camera.obstacle) return `No image: ${health.camera.obstacle}`;
  return health.link.autopilot ? "Waiting for an image." : "No image: the camera is read once the autopilot answers.";
}

// ---- The daemon

function showFindings(health) {
  const items = (health?.findings ?? []).map(({title, text, remedy, age_s}) => html("li", {class: "finding"},
    html("b", {}, title),
    html("p", {class: "note"}, `${text} (${ago(age_s)})`),
    html("p", {}, ...withCode(remedy))));
  show(byId("findings"), ...(items.length ? items : [html("li", {class: "note"}, health ? "None." : "Unknown.")]));
}

function sourceRows({sources}) {
  return Object.entries(sources).map(([name, {phase, reason}]) => [
    name.replace("gps", "GPS").replace(/^./, letter => letter.toUpperCase()),
    html("b", {class: phase}, phase),
    reason ? `: ${reason}` : "",
  ]);
}

function figureRows({output, link, camera, log, warning, scale, vibration_m_s2}) {
  const hertz = rate => `${fixed(rate, 0)} Hz`;
  return [
    ["Poses", listed(hertz(output.rate_hz), ifKnown(output.deviation_m, m => `standard deviation ${fixed(m, 2)} m`))],
    ["Link", listed(link.autopilot || "no autopilot", `IMU ${hertz(link.imu_rate_hz)}`)],
    ["Camera", camera.obstacle ||
      listed(hertz(camera.rate_hz), `${hertz(camera.skipped_hz)} skipped`, `${percent(camera.busy_share)} busy`)],
    ["Residuals", listed(
      ifKnown(camera.reprojection_px, px => `reprojection ${fixed(px, 2)} px`),
      ifKnown(camera.epipolar_px, px => `epipolar ${fixed(px, 2)} px`))],
    ["Scale", ifKnown(scale, each => fixed(each, 3))],
    ["Vibration", ifKnown(vibration_m_s2, each => `${fixed(each, 1)} m/s²`)],
    ["Log", log.obstacle || (log.path ? `${fixed(log.size_mb, 0)} MB` : "none")],
    ["Warning", warning.text ? `${warning.text} (${ago(warning.age_s)})` : "none"],
  ].map(([name, text]) => [name, text || "unknown"]);
}

function showPath(stretches, output, map) {
  const {width, height} = byId("path").viewBox.baseVal, here = output?.position_m.length ? output.position_m : null;
  const {given = [], own = [], matched = null} = map ?? {};
  const points = [...stretches.flat(), ...given, ...own, ...(here ? [here] : [])];
  byId("map-key").hidden = !map;
  byId("path").classList.toggle("stale", !here);
  show(byId("place"), here
    ? listed(...[["North", here[0]], ["east", here[1]], ["up", -here[2]]].map(([way, m]) => `${way} ${fixed(m, 2)} m`),
      `yaw\u00a0${fixed(output.attitude_deg[2], 0)}°`)
    : "The position is unknown.");
  if (!points.length) return show(byId("path"));

  const [north, east] = [0, 1].map(axis => {
    const along = points.map(point => point[axis]), least = Math.min(...along), most = Math.max(...along);
    return {middle: (least + most) / 2, span: Math.max(most - least, 1)};
  });
  const perMetre = 0.8 * Math.min(width / east.span, height / north.span);
  const x = metres => width / 2 + perMetre * (metres - east.middle);
  const y = metres => height / 2 - perMetre * (metres - north.middle);
  const roughStep = width / 10 / perMetre, decade = 10 ** Math.floor(Math.log10(roughStep));
  const step = decade * [1, 2, 5, 10].find(factor => factor * decade >= roughStep);
  const ticks = ({middle}) => Array.from({length: 13}, (_, index) => step * (Math.round(middle / step) + index - 6));
  const grid = [...ticks(east).map(m => `M${x(m)},0V${height}`), ...ticks(north).map(m => `M0,${y(m)}H${width}`)];
  const drawn = (name, lines) =>
    svg("path", {class: name, d: lines.map(each => line(each.map(at => [x(at[1]), y(at[0])]))).join("")});
  show(byId("path"),
    svg("path", {class: "grid", d: grid.join("")}),
    drawn("given", given.map(at => [at])),
    drawn("own", own.map(at => [at])),
    drawn("flown", stretches),
    ...(here && matched ? [drawn("match", [[here, matched]]), drawn("matched", [[matched]])] : []),
    here ? svg("path", {class: "aircraft", d: "M0,-11L7,8L0,4L-7,8Z",
      transform: `translate(${x(here[1])},${y(here[0])}) rotate(${output.attitude_deg[2]})`}) : "",
    svg("text", {x: 8, y: 18}, "↑ North"),
    svg("text", {x: 8, y: height - 8}, `Grid: ${Number(step.toPrecision(1))} m`));
}

function showState() {
  const {health, path, map} = state, unknown = [["State", "unknown"]];
  showFindings(health);
  showRows(byId("sources"), health ? [...sourceRows(health), ...(map ? [["Keyframes", map.words]] : [])] : unknown);
  showRows(byId("figures"), health ? figureRows(health) : unknown);
  showPath(path, health?.output, map);
}

// ---- What depends on both

function showHeadline() {
  const {health} = state, isCalibrating = typeof images.advice === "string", why = whyNoImage();
  const grade = !health || health.output.obstacle ? "error" : health.findings.length ? "warning" : "good";
  byId("headline").className = isCalibrating ? "advice" : grade;
  show(byId("headline"), ...withCode(isCalibrating ? images.advice || "Calibrating" : state.headline));
  show(byId("no-image"), why);
  byId("no-image").hidden = !why;
  byId("daemon").hidden = isCalibrating && !health;
  document.body.classList.toggle("calibrating", isCalibrating);
}

// One request at a time, so that a slow link gets fewer images and not older ones. A hidden page asks for nothing.
// Without an answer nothing is left standing, as an old state would pass for the present one.
async function poll(path, everyMs, take) {
  for (;;) {
    const due = new Promise(resolve => setTimeout(resolve, everyMs));
    const abort = new AbortController(), timer = setTimeout(() => abort.abort(), PATIENCE_MS);
    let answer = null, why = "Paused while the page is hidden.";
    try {
      if (!document.hidden) {
        const response = await fetch(path + location.search, {signal: abort.signal});
        if (response.ok) answer = await response.json();
        else why = await response.text();
      }
    } catch {
      why = NO_CONTACT;
    }
    clearTimeout(timer);
    try {
      take(answer, why);
      showHeadline();
    } catch (error) {
      console.error(error);
      byId("headline").className = "error";
      show(byId("headline"), "The page cannot show what it was sent. Reload it.");
    }
    await due;
  }
}

function showLayers() {
  for (const {name, checked} of byId("layers").querySelectorAll("input")) {
    document.body.classList.toggle(`no-${name}`, !checked);
  }
}

byId("layers").addEventListener("change", showLayers);
addEventListener("pageshow", showLayers);  // a browser restores the boxes when it reloads
poll("state", STATE_EVERY_MS, (answer, why) => {
  state = answer ?? {headline: why, health: null, path: state.path};
  showState();
  document.body.dataset.drawn = "yes";
});
poll("images", IMAGES_EVERY_MS, (answer, why) => {
  images = answer ?? {cameras: [], obstacle: why};
  showImages();
});
