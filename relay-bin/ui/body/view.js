// A body in the form that suits it, with a switch to its other forms.
import { size, visible } from "../text/format.js";
import { button, h, iconButton, isNarrow } from "../views/dom.js";
import { copy } from "../views/feedback.js";
import { Outline } from "./json-outline.js";
import { jsonTree } from "./json-tree.js";
import { hexDump, longText, pairTable } from "./pieces.js";

/** @import { Body } from "./decode.js" */

/** How many of a form's first fields are looked at for JSON, as GitHub and Slack send in `payload`. */
const JSON_FIELDS = 4;

/** @param {Body} body */
export async function bodyView(body) {
  const { bytes, text, contentType } = body;
  if (bytes.length === 0) return h("p", { class: "note" }, "There is no body.");
  // JSON comes first whatever the type says, since `curl -d` calls everything a form.
  const outline = text === null ? null : await Outline.of(text);
  const fields = outline ? null : await formFields(body);

  /** @type {Map<string, () => HTMLElement>} */
  const forms = new Map();
  if (outline) forms.set("JSON", () => jsonTree(outline));
  if (fields) forms.set("Form", () => pairTable("Form fields", fields));
  if (text !== null) forms.set("Text", () => h("pre", {}, longText(text, 32 * 1024)));
  forms.set("Hex", () => hexDump(bytes, isNarrow() ? 8 : 16));

  const content = h("div", { class: "body-content" });
  const fold = button("Fold all", "small ghost", () => {
    const wasFolded = fold.textContent !== "Fold all";
    if (outline) content.replaceChildren(jsonTree(outline, wasFolded ? undefined : 1));
    fold.textContent = wasFolded ? "Fold all" : "Unfold";
  });
  const switches = [...forms].map(([name, draw]) => {
    const choice = button(name, "", () => {
      switches.forEach((other) => other.setAttribute("aria-pressed", `${other === choice}`));
      [fold.hidden, fold.textContent] = [name !== "JSON", "Fold all"];
      content.replaceChildren(draw());
    });
    return choice;
  });
  switches[0].click();

  const bar = h(
    "div",
    { class: "body-bar" },
    h("div", { class: "switch", role: "group", "aria-label": "Show the body as" }, ...switches),
    h("span", { class: "quiet clip" }, [size(bytes.length), visible(contentType)].filter(Boolean).join(" · ")),
    fold,
    text !== null && iconButton("copy", "Copy the body", () => copy(text, "Copied the body")),
  );
  return h("div", { class: "body" }, bar, content);
}

/**
 * @param {Body} body
 * @returns {Promise<[string, string | Node][] | null>} Null if it is no form.
 */
async function formFields({ bytes, contentType }) {
  if (!/^\s*(application\/x-www-form-urlencoded|multipart\/form-data)/i.test(contentType)) return null;
  const form = await new Response(bytes, { headers: { "content-type": contentType } }).formData().catch(() => null);
  if (!form) return null;
  /** @type {[string, string | Node][]} */
  const fields = [];
  form.forEach((value, name) => {
    fields.push([
      name,
      typeof value === "string" ? value : `${value.name} (${value.type || "file"}, ${size(value.size)})`,
    ]);
  });
  for (const field of fields.slice(0, JSON_FIELDS)) {
    const outline = typeof field[1] === "string" && field[1].startsWith("{") && (await Outline.of(field[1]));
    if (outline) field[1] = jsonTree(outline);
  }
  return fields;
}
