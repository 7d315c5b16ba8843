// Shows the service's OpenAPI document, with a form that tries each route.

import { $, element, setText } from "./dom.js";
import { request, token } from "./service.js";
import { followTheme } from "./theme.js";

const MOST_CHARACTERS = 100_000;
const EXAMPLE_BODIES = {
  send_ticks: () => ({ symbol: "TEST", ts: Date.now(), price: 100 }),
};

/** Text in which `this` is code. */
const prose = (text = "") => text.split("`").map((part, index) => (index % 2 ? element("code", {}, part) : part));

const joined = (parts) => parts.flatMap((part, index) => (index ? [" | ", ...part] : part));

function typeOf(schema = {}) {
  if (schema.$ref) {
    const name = schema.$ref.split("/").at(-1);
    return [element("a", { href: `#${name}` }, name)];
  }
  if (schema.anyOf) return joined(schema.anyOf.map(typeOf));
  if (schema.enum) return joined(schema.enum.map((value) => [JSON.stringify(value)]));
  if (schema.items) return ["[", ...typeOf(schema.items), "]"];
  if (schema.additionalProperties) return ["{name: ", ...typeOf(schema.additionalProperties), "}"];
  return [schema.type ?? "any"];
}

function typeLine(label, content) {
  const schema = content && Object.values(content)[0].schema;
  return schema ? element("p", {}, `${label} `, element("code", {}, ...typeOf(schema))) : "";
}

const field = (label, control) => element("label", { className: "field" }, element("code", {}, label), control);

function parameterField({ name, required, schema, description, example }) {
  const hint = example === undefined ? typeOf(schema).join("").replace(" | null", "") : `such as ${example}`;
  const placeholder = hint + (required ? "" : ", optional");
  const control = field(name, element("input", { name, required, placeholder, autocomplete: "off" }));
  return element("div", {}, control, element("p", { className: "faint meaning" }, ...prose(description)));
}

const exampleOf = (content) => content && Object.values(content)[0].example;

function exampleAnswer(content) {
  const example = exampleOf(content);
  return example ? element("pre", { className: "example" }, JSON.stringify(example, null, 1).replace(/\n\s*/g, " ")) : "";
}

function errorTable(responses) {
  const rows = Object.entries(responses)
    .filter(([status]) => status >= 400)
    .map(([status, { description }]) => element("tr", {}, element("td", {}, status), element("td", {}, ...prose(description))));
  return rows.length ? element("table", { className: "errors" }, element("caption", {}, "Errors"), ...rows) : "";
}

async function send(method, path, parameters, values) {
  const query = new URLSearchParams();
  for (const { name, in: place } of parameters) {
    if (place === "path") path = path.replace(`{${name}}`, encodeURIComponent(values.get(name)));
    else if (values.get(name)) query.set(name, values.get(name));
  }
  const title = `${method} ${path}${query.size ? "?" : ""}${query}`;
  if (method !== "GET" && !confirm(`${title} changes the running service. Send it?`)) return "Not sent.";
  const response = await request(`.${path}?${query}`, { method, body: values.get("body") }, $("#token").value.trim());
  // Not parsed and written out again, which would round each ts_ns.
  return `${title}\n${response.status} ${response.statusText}\n\n${(await response.text()).slice(0, MOST_CHARACTERS)}`;
}

function operation(path, verb, { summary, description, operationId, parameters = [], requestBody, responses }) {
  const method = verb.toUpperCase();
  const example = JSON.stringify(EXAMPLE_BODIES[operationId]?.() ?? exampleOf(requestBody?.content) ?? {});
  const output = element("output");
  const form = element(
    "form",
    {},
    element("p", {}, ...prose(description)),
    typeLine("Takes", requestBody?.content),
    typeLine("Answers", responses[200]?.content),
    exampleAnswer(responses[200]?.content),
    ...parameters.map(parameterField),
    requestBody ? field("body", element("textarea", { name: "body", rows: 3, value: example })) : "",
    element("button", { className: "primary" }, "Send"),
    output,
    errorTable(responses),
  );
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const answer = await send(method, path, parameters, new FormData(form)).catch((error) => `No answer: ${error.message}`);
    output.replaceChildren(element("pre", {}, answer));
  });
  const heading = [element("b", { className: `method ${verb}` }, method), element("code", {}, path), element("span", {}, summary)];
  return element("details", { id: operationId }, element("summary", {}, ...heading), form);
}

function schemaSection([name, { description, properties = {}, required = [] }]) {
  const rows = Object.entries(properties).map(([key, schema]) => {
    const usual = schema.default == null ? "" : `, by default ${JSON.stringify(schema.default)}`;
    const note = element("span", { className: "faint" }, required.includes(key) ? "" : ` optional${usual}`);
    const meaning = element("p", {}, ...prose(schema.description));
    const cells = [[element("code", {}, key)], [element("code", {}, ...typeOf(schema)), note, meaning]];
    return element("tr", {}, ...cells.map((parts) => element("td", {}, ...parts)));
  });
  const body = element("div", {}, element("p", {}, ...prose(description)), element("table", {}, ...rows));
  return element("details", { id: name }, element("summary", {}, element("code", {}, name)), body);
}

function openLinked() {
  const section = document.getElementById(location.hash.slice(1));
  if (!section) return;
  section.open = true;
  section.scrollIntoView();
}

function show({ info, paths, components }) {
  setText($("#version"), info.version);
  $("#description").append(...info.description.split("\n\n").map((text) => element("p", {}, ...prose(text))));
  const groups = new Map();
  for (const [path, verbs] of Object.entries(paths)) {
    for (const [verb, facts] of Object.entries(verbs)) {
      const tag = facts.tags?.[0] ?? "other";
      groups.set(tag, [...(groups.get(tag) ?? []), operation(path, verb, facts)]);
    }
  }
  for (const [tag, sections] of groups) $("#operations").append(element("h2", {}, tag), ...sections);
  $("#schemas").append(...Object.entries(components.schemas).sort().map(schemaSection));
  openLinked();
}

followTheme();
// A token typed here is not kept, so that the live page goes on with its own.
$("#token").value = token.get() ?? "";
addEventListener("hashchange", openLinked);
request("openapi.json")
  .then((response) => response.json())
  .then(show, (error) => setText($("#description"), `The OpenAPI document could not be read: ${error.message}`));
