// From a body as the API sends it to its bytes and its text.
import { sleep } from "../api/http.js";

/** @import { Content } from "../types.js" */

/**
 * @typedef {object} Body
 * @property {Uint8Array<ArrayBuffer>} bytes
 * @property {string | null} text Null if it is binary.
 * @property {string} contentType
 */

/** A body of this length takes a frame or more for each pass over it. */
const LARGE = 1 << 20;

/**
 * @param {Content} content
 * @returns {Promise<Body>}
 */
export async function decodeBody({ headers, body, bodyEncoding }) {
  const letPageDraw = () => (body.length < LARGE ? undefined : sleep(0));
  const contentType = headers.find(([name]) => name.toLowerCase() === "content-type")?.[1] ?? "";
  await letPageDraw();
  const bytes = bodyEncoding === "utf8" ? new TextEncoder().encode(body) : fromBase64(body);
  await letPageDraw();
  const mark = { "255,254": "utf-16le", "254,255": "utf-16be", "239,187": "utf-8" }[bytes.subarray(0, 2).join()];
  const charset = mark ?? /charset="?([\w-]+)/i.exec(contentType)?.[1].toLowerCase() ?? "utf-8";
  const asUtf8 = () => (bodyEncoding === "utf8" ? body.replace(/^\ufeff/, "") : decode(bytes, "utf-8"));
  const text = (charset === "utf-8" ? null : decode(bytes, charset)) ?? asUtf8();
  return { bytes, contentType, text: text === null || text.includes("\0") ? null : text };
}

/**
 * A header's value, whose characters stand for bytes, as the UTF-8 that it usually is.
 * @param {string} value
 */
export function headerText(value) {
  return (
    decode(
      Uint8Array.from(value, (byte) => byte.charCodeAt(0)),
      "utf-8",
    ) ?? value
  );
}

/**
 * @param {Uint8Array} bytes
 * @param {string} charset
 */
function decode(bytes, charset) {
  try {
    return new TextDecoder(charset, { fatal: true }).decode(bytes);
  } catch {
    return null;
  }
}

/** @param {string} text */
function fromBase64(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let index = 0; index < bytes.length; index++) bytes[index] = binary.charCodeAt(index);
  return bytes;
}
