<template>
  <div class="settings">
    <div class="choice">
      <select :value="form.choice" @change="choose($event.target.value)" aria-label="Scenario"
              title="Your file, or a scenario that comes with metapop">
        <option v-for="name in form.choices" :key="name" :value="name">{{ name }}</option>
      </select>
      <button class="plain" :disabled="!form.is_edited" @click="undo()"
              title="Go back to the file's values">Undo edits</button>
    </div>
    <section v-for="section in form.sections" :key="form.choice + section.heading">
      <h2>{{ section.heading }}</h2>
      <div v-for="entry in section.entries" :key="entry.key" :data-key="entry.key"
           @input="type(entry, $event.target)" @focusout="leave(entry, $event)"
           @keydown.enter="apply(entry, $event)" @keydown.esc="forget(entry)">

        <p v-if="entry.rows.length && entry.label" class="label">{{ entry.label }}</p>
        <div v-if="entry.rows.length" :class="['matrix', {enlarged: isLarge(entry)}]">
          <button class="icon enlarge" @click="enlarged = isLarge(entry) ? '' : entry.key"
                  :aria-label="enlargeHint(entry)" :title="enlargeHint(entry)">
            <i :class="['mdi', isLarge(entry) ? 'mdi-close' : 'mdi-arrow-expand']"></i>
          </button>
          <h2 v-if="isLarge(entry)">{{ section.heading }}</h2>
          <div class="scroller">
            <table>
              <tr>
                <th></th>
                <th v-for="(name, column) in entry.columns" :title="name"
                    :style="columnStyle(entry, column)"><span>{{ short(name, isLarge(entry) ? 14 : 9) }}</span></th>
              </tr>
              <tr v-for="(earner, row) in entry.rows">
                <th :title="earner"><span>{{ short(earner, isLarge(entry) ? 40 : 10) }}</span></th>
                <td v-for="(other, column) in entry.columns">
                  <input v-bind="box(entry, row * entry.columns.length + column, `${earner} ${entry.relation} ${other}`)"
                         :value="text(entry, row * entry.columns.length + column)">
                </td>
              </tr>
            </table>
          </div>
          <p class="hint">{{ entry.hint }}</p>
        </div>

        <div v-else-if="entry.columns.length">
          <p v-if="entry.note" class="note">{{ entry.note }}</p>
          <p v-if="entry.label" class="label">{{ entry.label }}</p>
          <div :class="['list', {single: entry.columns.length == 1}]" :style="{'--box': boxWidth(entry)}">
            <label v-for="(name, k) in entry.columns" :title="name">
              <span>{{ name }}</span>
              <textarea v-if="lines(entry, k) > 1" :rows="lines(entry, k)" v-bind="box(entry, k, name)"
                        :value="text(entry, k)"></textarea>
              <input v-else v-bind="box(entry, k, name)" :value="text(entry, k)">
            </label>
          </div>
          <p v-if="entry.hint" class="hint">{{ entry.hint }}</p>
        </div>

        <div v-else :class="['one', {sliding: entry.slider}]" :title="entry.hint">
          <span>{{ entry.label }}</span>
          <input v-if="entry.slider" type="range" :min="entry.slider.min" :max="entry.slider.max"
                 :step="entry.slider.step" :value="position(entry)" :aria-label="entry.label + ' slider'"
                 @change="send(entry)">
          <select v-if="entry.menu" :value="text(entry, 0)" :aria-label="entry.label"
                  :data-edited="entry.edited.length ? 'true' : null" @change="send(entry)">
            <option v-for="(words, choice) in entry.menu" :key="choice" :value="choice">{{ words }}</option>
          </select>
          <textarea v-else-if="!entry.slider && lines(entry, 0) > 1" :rows="lines(entry, 0) + 1"
                    v-bind="box(entry, 0, entry.label)" :value="text(entry, 0)"></textarea>
          <input v-else v-bind="box(entry, 0, entry.label)" :value="text(entry, 0)">
        </div>
      </div>
    </section>
    <p class="hint">Enter applies an edit, and the run starts again. Your file stays as it is.</p>
  </div>
</template>

<script>
module.exports = {
  data() {
    // The key of the matrix that is shown large.
    return {enlarged: ""};
  },
  created() {
    // By entry and box. Not reactive, so that a key stroke does not draw a large matrix again.
    this.typed = {};
    this.sent = {};
  },
  watch: {
    revision() {
      this.sent = {};
      this.$forceUpdate();
    },
  },
  methods: {
    isLarge(entry) {
      return this.enlarged == entry.key;
    },
    enlargeHint(entry) {
      return this.isLarge(entry) ? "Close the large matrix" : "Show the matrix large";
    },
    text(entry, box) {
      return this.typed[entry.key]?.[box] ?? this.sent[entry.key]?.[box] ?? entry.texts[box];
    },
    position(entry) {
      const number = Number(this.text(entry, 0));
      return Number.isFinite(number) ? number : entry.slider.value;
    },
    box(entry, box, label) {
      return {
        type: "text",
        spellcheck: "false",
        autocomplete: "off",
        placeholder: entry.placeholder,
        title: entry.texts[box].length > 8 ? entry.texts[box] : null,
        "aria-label": label,
        "aria-invalid": entry.faulty.includes(box) ? "true" : null,
        "data-box": box,
        "data-edited": entry.edited.includes(box) ? "true" : null,
      };
    },
    // In the middle, since names often differ only at their ends.
    short(name, letters) {
      return name.length <= letters ? name : `${name.slice(0, letters >> 1)}…${name.slice(-((letters - 1) >> 1))}`;
    },
    lines(entry, box) {
      return Math.min(6, Math.ceil(entry.texts[box].length / 34));
    },
    boxWidth(entry) {
      const letters = [...entry.texts.map(text => text.length), ...entry.columns.map(name => Math.min(12, 0.72 * name.length))];
      return entry.wide ? "100%" : `${Math.max(5, ...letters) + 1.8}ch`;
    },
    columnStyle(entry, column) {
      if (this.isLarge(entry) || entry.columns.length > 4) return {minWidth: `${this.columnWidth(entry, column)}ch`};
      // Up to four strategies are all in view, even if long formulas are then cut short.
      const total = entry.columns.reduce((sum, _, other) => sum + this.columnWidth(entry, other), 0);
      return {width: `${100 * this.columnWidth(entry, column) / total}%`, minWidth: "4.3ch"};
    },
    columnWidth(entry, column) {
      // Columns of short numbers are of one width.
      const areShort = entry.texts.every(text => text.length <= 5) && entry.columns.length <= 5;
      const texts = entry.texts.filter((_, box) => areShort || box % entry.columns.length == column);
      const name = Math.min(entry.columns[column].length, this.isLarge(entry) ? 14 : entry.rows.length > 4 ? 7 : 3);
      return Math.min(this.isLarge(entry) ? 60 : 22, Math.max(name, ...texts.map(text => text.length))) * 0.9 + 1.6;
    },
    type(entry, input) {
      (this.typed[entry.key] ??= {})[input.dataset.box ?? 0] = input.value;
      if (input.type == "range") input.nextElementSibling.value = input.value;
    },
    apply(entry, event) {
      if (event.target.tagName == "TEXTAREA") event.preventDefault();
      this.send(entry);
    },
    leave(entry, event) {
      if (!entry.together || !event.currentTarget.contains(event.relatedTarget)) this.send(entry);
    },
    send(entry) {
      const texts = this.typed[entry.key];
      if (!texts) return;
      this.sent[entry.key] = {...this.sent[entry.key], ...texts};
      delete this.typed[entry.key];
      this.enter({key: entry.key, texts});
    },
    forget(entry) {
      if (!this.typed[entry.key]) this.enlarged = "";
      delete this.typed[entry.key];
      this.$forceUpdate();
    },
  },
};
</script>
