// The report's interactive view. explorer.py packs its data. Names only ever reach the page as text.
(async () => {
  const element = (name) => document.getElementById(`explorer-${name}`);
  const data = JSON.parse(element("data").textContent);
  const [WHITE, GREY, RGBA32] = [255, 215, 2304];
  const colours = data.components.map(({ color }) => [1, 3, 5].map((at) => parseInt(color.slice(at, at + 2), 16)));

  async function unpack(text, Kind) {
    if (!text) return null;
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Kind(await new Response(stream).arrayBuffer());
  }

  async function indices(text) {
    let total = 0;
    return (await unpack(text, Int32Array)).map((step) => (total += step));
  }

  // Each location's component, from 0, and how strongly it shows, from 0 to 1.
  async function shading(view, chosen, size) {
    const labels = await unpack(view.labels, Uint16Array);
    const [maps, strength] = [await unpack(view.maps, Uint8Array), await unpack(view.strength, Uint8Array)];
    const level = (row, k) => {
      if (maps) return maps[k * size + row];
      return labels[row] !== k + 1 ? 0 : strength ? strength[row] : data.levels;
    };
    return (row) => {
      const k = chosen < 0 ? labels[row] - 1 : chosen;
      return [k, k < 0 ? 0 : level(row, k) / data.levels];
    };
  }

  function paint(pixels, at, [k, amount], behind) {
    for (let channel = 0; channel < 3; channel++) {
      pixels[4 * at + channel] = amount ? behind + amount * (colours[k][channel] - behind) : behind;
    }
    pixels[4 * at + 3] = 255;
  }

  async function viewer(name) {
    const made = new niivue.Niivue({
      backColor: [1, 1, 1, 1], fontColor: [0.3, 0.3, 0.3, 1], crosshairColor: [0, 0, 0, 0.4], crosshairWidth: 0.12,
      crosshairGap: 6, isNearestInterpolation: true, dragAndDropEnabled: false, loadingText: "", logLevel: "error",
      multiplanarShowRender: niivue.SHOW_RENDER.NEVER, dragMode: niivue.DRAG_MODE.pan,
    });
    await made.attachToCanvas(element(name));
    return made;
  }

  const viewers = {};
  async function shown(name, wanted) {
    element(name).parentElement.hidden = !wanted;
    return wanted ? (viewers[name] ??= await viewer(name)) : null;
  }

  async function drawVolume(volume, shade, centre) {
    const view = await shown("slices", volume);
    if (!view) return;
    const [rows, cells] = [await indices(volume.rows), await indices(volume.cells)];
    const backdrop = await unpack(volume.backdrop, Uint8Array);
    const pixels = new Uint8Array(4 * volume.shape[0] * volume.shape[1] * volume.shape[2]).fill(WHITE);
    backdrop?.forEach((brightness, cell) => paint(pixels, cell, [0, 0], brightness));
    rows.forEach((row, i) => paint(pixels, cells[i], shade(row), backdrop ? backdrop[cells[i]] : GREY));
    const file = niivue.NVImage.createNiftiArray(volume.shape, volume.zooms, volume.affine, RGBA32, pixels);
    const [image, earlier] = [await niivue.NVImage.new(file.buffer, "map.nii"), view.volumes[0]];
    const at = earlier && view.frac2mm(view.scene.crosshairPos);
    if (earlier) view.removeVolume(earlier);
    view.addVolume(image);
    const flat = volume.shape[2] <= 3;
    view.setSliceType(flat ? view.sliceTypeAxial : view.sliceTypeMultiplanar);
    view.scene.crosshairPos = view.mm2frac(centre || !at ? busiest(volume, rows, cells, shade) : at);
    view.drawScene();
  }

  // The voxel, in mm, whose three slices show the most.
  function busiest({ shape: [nx, ny], affine }, rows, cells, shade) {
    const place = (cell) => [cell % nx, Math.floor(cell / nx) % ny, Math.floor(cell / (nx * ny))];
    const totals = [[], [], []];
    rows.forEach((row, i) => place(cells[i]).forEach((p, a) => (totals[a][p] = (totals[a][p] ?? 0) + shade(row)[1])));
    let [best, most] = [place(cells[0]), 0];
    rows.forEach((row, i) => {
      const score = shade(row)[1] * place(cells[i]).reduce((sum, p, axis) => sum + totals[axis][p], 0);
      if (score > most) [best, most] = [place(cells[i]), score];
    });
    return [0, 4, 8].map((row) => best.reduce((sum, p, axis) => sum + affine[row + axis] * p, affine[row + 3]));
  }

  async function drawSurfaces(meshes, shade) {
    const view = await shown("surface", meshes.length);
    if (!view) return;
    element("side").hidden = meshes.length < 2;
    [...view.meshes].forEach((mesh) => view.removeMesh(mesh));
    const side = Number(element("side").value);
    for (const mesh of side < 0 ? meshes : [meshes[side]]) {
      const [points, faces] = [await unpack(mesh.points, Float32Array), await unpack(mesh.faces, Uint32Array)];
      const [rows, vertices] = [await indices(mesh.rows), await indices(mesh.vertices)];
      const pixels = new Uint8Array((4 * points.length) / 3).fill(WHITE);
      rows.forEach((row, i) => paint(pixels, vertices[i], shade(row), GREY));
      view.addMesh(new niivue.NVMesh(points, faces, "surface", pixels, 1, true, view.gl));
      view.setMeshShader(view.meshes.at(-1).id, "Diffuse");
    }
    view.setSliceType(view.sliceTypeRender);
  }

  function shape(parent, kind, attributes, text) {
    const made = parent.appendChild(document.createElementNS(parent.namespaceURI, kind));
    Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
    if (text !== undefined) made.textContent = text;
    return made;
  }

  async function drawProfile(profiles, chosen) {
    const chart = element("profile");
    chart.replaceChildren();
    element("caption").textContent = chosen < 0 || !profiles ? "" : profiles.caption;
    if (chosen < 0) return drawLegend(chart);
    if (!profiles) return chart.setAttribute("viewBox", "0 0 320 1");
    const [all, n, count] = [await unpack(profiles.values, Int16Array), profiles.length, colours.length];
    const row = (layer) => [...all.subarray((layer * count + chosen) * n).subarray(0, n)].map((v) => v * profiles.step);
    const [values, low, high] = profiles.hasEnds ? [0, 1, 2].map(row) : [row(0), row(0), row(0)];
    const [least, most] = [Math.min(0, ...low), Math.max(0, ...high)];
    const share = (value) => (value - least) / (most - least || 1);
    const colour = data.components[chosen].color;
    if (!profiles.items || n > 100) {
      const points = values.map((value, i) => `${40 + (275 * i) / (n - 1 || 1)},${150 - 140 * share(value)}`);
      chart.setAttribute("viewBox", "0 0 320 175");
      shape(chart, "polyline", { points: points.join(" "), fill: "none", stroke: colour });
      [[most, 14], [least, 150]].forEach(([v, y]) => shape(chart, "text", { x: 0, y }, v.toPrecision(2)));
      [[1, 40], [n, 295]].forEach(([i, x]) => shape(chart, "text", { x, y: 168 }, i));
      return;
    }
    const x = (value) => 140 + 170 * share(value);
    chart.setAttribute("viewBox", `0 0 320 ${13 * n + 18}`);
    profiles.items.forEach((item, i) => {
      const [y, from, to] = [13 * i, x(Math.min(0, values[i])), x(Math.max(0, values[i]))];
      const name = item.length > 24 ? `${item.slice(0, 23)}…` : item;
      shape(shape(chart, "text", { x: 135, y: y + 10, "text-anchor": "end" }, name), "title", {}, item);
      shape(chart, "rect", { x: from, y: y + 2, width: to - from, height: 9, fill: colour });
      shape(chart, "line", { x1: x(low[i]), x2: x(high[i]), y1: y + 6.5, y2: y + 6.5, stroke: "#222" });
    });
    [[least, "start"], [most, "end"]].forEach(([value, anchor]) =>
      shape(chart, "text", { x: x(value), y: 13 * n + 13, "text-anchor": anchor }, value.toPrecision(2)));
  }

  function drawLegend(chart) {
    const columns = Math.min(Math.ceil(colours.length / 25), 4);
    const rows = Math.ceil(colours.length / columns);
    chart.setAttribute("viewBox", `0 0 320 ${16 * rows}`);
    data.components.forEach(({ name, color }, k) => {
      const [x, y] = [(320 / columns) * Math.floor(k / rows), 16 * (k % rows)];
      const entry = shape(chart, "g", { cursor: "pointer" });
      shape(entry, "rect", { x, y: y + 2, width: 11, height: 11, fill: color });
      shape(entry, "text", { x: x + 15, y: y + 11 }, name.slice(0, 56 / columns - 1));
      entry.onclick = () => ((element("component").value = k), redraw(true));
    });
  }

  const hasGraphics = window.niivue && document.createElement("canvas").getContext("webgl2");
  async function draw(centre) {
    const [view, chosen] = [data.views[element("subject").value], Number(element("component").value)];
    const space = data.spaces[view.space];
    await drawProfile(view.profiles ?? data.profiles, chosen);
    const placed = space.volume || space.meshes.length;
    const notes = [
      data.components[chosen]?.note,
      !placed ? "The locations have no known places, so there is no map. Surfaces need --mesh."
        : !hasGraphics ? "The map needs a browser with WebGL 2."
        : view.maps || view.strength ? `The deeper the colour, the higher the ${data.measure}.` : "",
      placed && !view.maps && `To save room, each location shows only its strongest ${data.noun}.`,
      data.leftOut && `There was no room for the last ${data.leftOut} subjects. Their maps are in the output folder.`,
    ];
    element("note").textContent = notes.filter(Boolean).join(" ");
    if (hasGraphics) {
      const shade = await shading(view, chosen, space.size);
      await drawVolume(space.volume, shade, centre);
      await drawSurfaces(space.meshes, shade);
    }
    element("note").dataset.shown = `${view.title}/${chosen + 1}`;
  }

  let drawing = Promise.resolve();
  function redraw(centre) {
    drawing = drawing.then(() => draw(centre)).catch(console.error);
  }

  data.views.forEach(({ title }, i) => element("subject").add(new Option(title, i)));
  data.spaces[0].meshes.forEach(({ name }, i) => element("side").add(new Option(name, i)));
  element("component").add(new Option(`every ${data.noun}`, -1));
  data.components.forEach(({ name }, k) => element("component").add(new Option(name, k)));
  element("subject").onchange = element("side").onchange = () => redraw(false);
  element("component").onchange = () => redraw(true);
  redraw(true);
})();
