<template>
  <div class="stage">
    <div class="status">
      <b class="time">{{ scene.time }}</b>
      <div class="numbers">
        <span v-if="scene.has_more" class="aside">Leading:</span>
        <span v-for="one in scene.frequencies" :title="one.name + frequencyHint(one)" class="frequency">
          <i :style="{background: one.colour}"></i><span class="name">{{ one.label }}</span>
          {{ one.value.split(" ± ")[0] }}
          <span v-if="one.value.includes(' ± ')" class="standard-error">± {{ one.value.split(" ± ")[1] }}</span>
        </span>
        <span v-if="scene.outside" class="aside"
              title="The share of subpopulations beyond the scenario's window. They still count in every mean">{{ scene.outside }}</span>
      </div>
    </div>
    <div class="progress"><div :style="{width: 100 * scene.progress + '%'}"></div></div>

    <div :class="['board', 'with-' + others.length]">
      <div :class="['card', 'main', 'plot-' + main.name]">
        <div class="options">
          <h2 :title="main.title">{{ main.title }}</h2>
          <label v-if="options.role" title="The role that this plot is about">
            Role
            <select :value="options.role.value" @change="look({role: $event.target.value})">
              <option v-for="name in options.role.choices" :value="name">{{ name }}</option>
            </select>
          </label>
          <label v-if="options.strategy" title="The strategy that this plot is about">
            Strategy
            <select :value="options.strategy.value" @change="look({strategy: $event.target.value})">
              <option v-for="name in options.strategy.choices" :value="name">{{ name }}</option>
            </select>
          </label>
          <label v-if="options.curves" title="The quantity that this plot is about">
            Show
            <select :value="options.curves.value" @change="look({curves: $event.target.value})">
              <option v-for="name in options.curves.choices" :value="name">{{ name }}</option>
            </select>
          </label>
          <label v-if="options.variable" title="The variable that this plot is about">
            Variable
            <select :value="options.variable.value" @change="look({variable: $event.target.value})">
              <option v-for="name in options.variable.choices" :value="name">{{ name }}</option>
            </select>
          </label>
          <template v-if="options.widening">
            <label title="Widen the view by itself whenever over a tenth of the subpopulations have left it">
              <input type="checkbox" :checked="options.widening.follows"
                     @change="look({follows: $event.target.checked, widening: options.widening.value})">
              Follow
            </label>
            <button class="plain" :disabled="options.widening.value >= options.widening.most"
                    @click="look({follows: false, widening: 2 * options.widening.value})"
                    title="Show twice as much of space, to follow those that have left. The run stays as it is">Widen</button>
            <button class="plain" :disabled="options.widening.value == 1"
                    @click="look({follows: false, widening: options.widening.value / 2})"
                    title="Show half as much of space">Narrow</button>
          </template>
          <label v-for="held in options.held" :key="held.name" class="held"
                 :title="'The flow depends on ' + held.name + '. It is drawn at this value; the run stays as it is'">
            <span class="name">{{ held.name }}</span>
            <select v-if="held.choices" :value="held.value"
                    @change="$set(dragged, held.name, Number($event.target.value)); hold()">
              <option v-for="value in held.choices" :value="value">{{ value }}</option>
            </select>
            <input v-else type="range" :min="held.min" :max="held.max" :step="held.step" :value="dragged[held.name] ?? held.value"
                   @input="$set(dragged, held.name, Number($event.target.value))" @change="hold">
            <output v-if="!held.choices">{{ dragged[held.name] ?? held.value }}</output>
          </label>
        </div>
        <div class="slot" ref="main">
          <img v-if="main.image" :src="main.image" :alt="main.title" :class="{aiming: main.takes_clicks}"
               draggable="false" @click="click">
          <p v-else class="absent">{{ main.fault || "Drawing…" }}</p>
        </div>
        <p class="explanation" :title="main.caption">{{ main.caption }}</p>
        <div class="alerts">
          <p v-if="scene.failure" role="alert"><b>The run has stopped.</b> {{ scene.failure }}</p>
          <p v-if="refusal" role="alert">{{ refusal }}<br><i>The plots are still those of the last valid setting.</i></p>
        </div>
      </div>
      <div class="others">
        <button v-for="plot in others" :key="plot.name" :class="['card', 'small', 'plot-' + plot.name]"
                :title="plot.title + '. Click to make it large'" :aria-label="plot.title" @click="look({main: plot.name})">
          <h2>{{ plot.title }}</h2>
          <div class="slot">
            <img v-if="plot.image" :src="plot.image" alt="" draggable="false">
            <p v-else class="absent">{{ plot.fault }}</p>
          </div>
        </button>
      </div>
    </div>

    <div class="warnings">
      <details v-if="scene.warnings.length">
        <summary title="Click to read them in full">{{ scene.warnings.length > 1 ? scene.warnings.length + " warnings" : "Warning" }}: {{ scene.warnings[0] }}</summary>
        <div><p v-for="warning in scene.warnings">{{ warning }}</p></div>
      </details>
    </div>
  </div>
</template>

<script>
module.exports = {
  data() {
    return {dragged: {}};
  },
  computed: {
    main() {
      return this.scene.plots[0];
    },
    others() {
      return this.scene.plots.slice(1);
    },
    options() {
      return this.scene.options;
    },
    heldValues() {
      return JSON.stringify(this.options.held);
    },
    layout() {
      return `${this.scene.plots.length} ${this.$vuetify.theme.dark}`;
    },
  },
  watch: {
    layout() {
      this.$nextTick(this.report);
    },
    heldValues() {
      this.dragged = {};
    },
  },
  mounted() {
    this.observer = new ResizeObserver(() => {
      clearTimeout(this.timer);
      this.timer = setTimeout(this.report, 150);
    });
    this.observer.observe(this.$refs.main);
  },
  beforeDestroy() {
    this.observer.disconnect();
    clearTimeout(this.timer);
  },
  methods: {
    // The plots are drawn at the size at which they are shown, so their letters match the page's.
    report() {
      const size = slot => [slot.clientWidth, slot.clientHeight];
      this.measure({
        main: size(this.$refs.main),
        small: size(this.$el.querySelector(".small .slot")),
        letter: parseFloat(getComputedStyle(document.documentElement).fontSize),
        sharpness: window.devicePixelRatio,
        plots: this.scene.plots.length,
        dark: this.$vuetify.theme.dark,
      });
    },
    hold() {
      const held = Object.fromEntries(this.options.held.map(one => [one.name, one.value]));
      this.look({held: {...held, ...this.dragged}});
    },
    frequencyHint(one) {
      return one.value.includes("±") ? ": its mean frequency now, and the standard error: " + one.value : ": its frequency now";
    },
    click(event) {
      if (!this.main.takes_clicks) return;
      // Just after a resize, the image has margins within its box.
      const image = event.target, box = image.getBoundingClientRect();
      const scale = Math.min(box.width / image.naturalWidth, box.height / image.naturalHeight);
      this.point([
        0.5 + (event.clientX - box.left - box.width / 2) / (scale * image.naturalWidth),
        0.5 - (event.clientY - box.top - box.height / 2) / (scale * image.naturalHeight),
      ]);
    },
  },
};
</script>
