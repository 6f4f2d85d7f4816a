"use strict";

const MAX_SHOWN = 200;

/**
 * Follows a channel from its oldest kept event on, and returns a function that stops.
 *
 * EventSource resumes by itself after a cut, but gives up for good on any status other than 200,
 * such as the 503 of a relay that is full. Then this opens another, from the last id that it saw.
 *
 * @param {string} address
 * @param {(event: MessageEvent<string>) => void} onEvent
 * @param {(status: string) => void} onStatus
 */
function watch(address, onEvent, onStatus) {
  const url = new URL(address);
  url.searchParams.set("named", "false"); // Every type of event then comes as "message".
  url.searchParams.set("since", "start");
  let refusals = 0;
  let timer = 0;
  let source = connect();

  function connect() {
    const opened = new EventSource(url);
    opened.addEventListener("message", receive);
    opened.addEventListener("relay.gap", receive);
    opened.addEventListener("open", () => {
      refusals = 0;
      onStatus("Connected");
    });
    opened.addEventListener("error", () => {
      if (opened.readyState !== EventSource.CLOSED) return onStatus("Cannot reach the relay. Trying again…");
      onStatus("Refused: the relay is full, or the channel or its token is wrong. Trying again…");
      const seconds = Math.min(2 ** refusals++, 30) * (0.5 + Math.random());
      timer = window.setTimeout(() => (source = connect()), seconds * 1000);
    });
    return opened;
  }

  /** @param {MessageEvent<string>} event */
  function receive(event) {
    url.searchParams.set("since", event.lastEventId);
    onEvent(event);
  }

  return () => {
    window.clearTimeout(timer);
    source.close();
  };
}

/**
 * Keeps the digits of a number too long for JavaScript, in browsers that can.
 * @param {string} _key
 * @param {unknown} value
 * @param {{ source: string }} [context]
 */
function keepDigits(_key, value, context) {
  const { rawJSON } = /** @type {{ rawJSON?: (text: string) => unknown }} */ (JSON);
  return typeof value === "number" && context && rawJSON ? rawJSON(context.source) : value;
}

const form = /** @type {HTMLFormElement} */ (document.querySelector("form"));
const list = /** @type {HTMLElement} */ (document.querySelector("ul"));
const statusLine = /** @type {HTMLElement} */ (document.querySelector("[role=status]"));

/** @param {MessageEvent<string>} message */
function show(message) {
  const { event, timestamp, payload } = JSON.parse(message.data, keepDigits);
  const [item, title, body] = ["li", "strong", "pre"].map((tag) => document.createElement(tag));
  // Never innerHTML: a stranger wrote this text.
  title.textContent = message.type === "relay.gap" ? "Some events were missed" : `${event} at ${timestamp}`;
  body.textContent = JSON.stringify(payload, null, 2);
  item.append(title, body);
  list.prepend(item);
  list.children[MAX_SHOWN]?.remove();
}

let stopWatching = () => {};
form.addEventListener("submit", (event) => {
  event.preventDefault();
  stopWatching();
  list.replaceChildren();
  stopWatching = watch(form.stream.value, show, (status) => (statusLine.textContent = status));
});
