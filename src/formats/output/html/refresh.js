// Keeps a page of the service current. It replaces the element marked data-live when that has
// changed, and then fires the event "refreshed".

const LEAST_PAUSE_MS = 2000;
/** A page that takes long to make is asked for less often. */
const PAUSE_IN_FETCHES = 10;

async function replaceLivePart() {
  const answer = await fetch(location.search || "?", { signal: AbortSignal.timeout(60_000) });
  if (!answer.ok) throw new Error((await answer.json()).error.message);
  const page = new DOMParser().parseFromString(await answer.text(), "text/html");
  const [shown, fresh] = [document, page].map((root) => root.querySelector("[data-live]"));
  if (!shown || !fresh || shown.isEqualNode(fresh)) return;
  shown.replaceWith(fresh);
  dispatchEvent(new Event("refreshed"));
}

/** @param {HTMLElement} notice */
async function keepCurrent(notice) {
  for (let pause = LEAST_PAUSE_MS; ; ) {
    await new Promise((resume) => setTimeout(resume, pause));
    if (document.hidden) continue;
    const began = performance.now();
    notice.textContent = await replaceLivePart().then(
      () => "",
      (error) => `This page is out of date: ${error.message}`,
    );
    pause = Math.max(LEAST_PAUSE_MS, PAUSE_IN_FETCHES * Math.min(performance.now() - began, 3000));
  }
}

keepCurrent(/** @type {HTMLElement} */ (document.getElementById("outdated")));
