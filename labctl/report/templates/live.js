// Asks for the status every second, and for the report whenever its version has changed.
const byId = (id) => document.getElementById(id);
let shown = "";
let drawing = false;
let heard = new Date();

async function get(path) {
  const answer = await fetch(path);
  if (!answer.ok) throw new Error(answer.statusText);
  return answer.json();
}

function show(status) {
  byId("status").dataset.state = status.state;
  document.querySelector("h1").textContent = status.title;
  document.title = `${status.question ? "Question waiting" : status.state} · ${status.title}`;
  for (const id of ["headline", "detail", "question"]) {
    if (byId(id).textContent !== status[id]) byId(id).textContent = status[id];
  }
  byId("asking").hidden = !status.question;
  byId("progress").hidden = status.fraction === undefined;
  byId("progress").value = status.fraction ?? 0;
  byId("contact").hidden = true;
}

function lost() {
  const ended = !["running", "waiting"].includes(byId("status").dataset.state);
  const time = heard.toLocaleTimeString("en-GB");
  byId("contact").textContent = ended
    ? "This page is no longer served."
    : `No contact with labctl since ${time}, so this page is out of date. The run may be going on.`;
  byId("contact").hidden = false;
  byId("status").classList.toggle("stale", !ended);
}

async function redraw() {
  drawing = true;
  try {
    const body = await get("body");
    document.querySelector("main").innerHTML = body.html; // escaped by the server
    shown = body.version;
  } catch {
    // The next poll tries again, or says that contact is lost.
  }
  drawing = false;
}

async function poll() {
  try {
    const status = await get(`status?shown=${encodeURIComponent(shown)}`);
    heard = new Date();
    show(status);
    byId("status").classList.remove("stale");
    if (status.last) return lost();
    if (status.version !== shown && !drawing) redraw();
  } catch {
    lost();
  }
  setTimeout(poll, 1000);
}

poll();
