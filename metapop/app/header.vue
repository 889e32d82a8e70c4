<template>
  <header class="header">
    <button class="icon" @click="toggle_settings()" :title="settingsHint" :aria-label="settingsHint">
      <i class="mdi mdi-menu"></i>
    </button>
    <h1 :title="title">{{ title }}</h1>
    <span v-if="is_busy" class="busy">Preparing the run…</span>
    <button class="download" @click="wantScenario" title="The scenario with your edits, to run from the command line">
      <i class="mdi mdi-download"></i> Scenario
    </button>
    <!-- It leaves the focus in a box, since an edit would start the run again and so lose its numbers. -->
    <button class="download" @mousedown.prevent @click="want_summary()" title="The numbers so far, as a CSV table">
      <i class="mdi mdi-download"></i> Summary
    </button>
    <button class="icon" @click="toggleTheme" :title="themeHint" :aria-label="themeHint">
      <i :class="['mdi', $vuetify.theme.dark ? 'mdi-weather-sunny' : 'mdi-weather-night']"></i>
    </button>
    <button class="icon" @click="$refs.help.showModal()" title="Help" aria-label="Help">
      <i class="mdi mdi-help-circle-outline"></i>
    </button>
    <dialog ref="help" class="help" @click="$event.target == $refs.help && $refs.help.close()">
      <form method="dialog">
        <button class="icon" title="Close" aria-label="Close"><i class="mdi mdi-close"></i></button>
        <h2>How to use this page</h2>
        <dl>
          <dt>▶</dt><dd>Plays and pauses the run. Once it has played to the end, each edit plays at once.</dd>
          <dt>Step</dt><dd>Goes to the next picture.</dd>
          <dt>Reset</dt><dd>Goes back to the start. Your edits stay, and the run repeats exactly.</dd>
          <dt>Speed</dt><dd>How quickly it plays. It changes no number.</dd>
          <dt>The plots</dt><dd>Click a small one to make it large. The large one has its options above it, and is explained below it.</dd>
          <dt>A start</dt><dd>Click in the large phase portrait, or with four strategies on one of its faces, to start from those frequencies.</dd>
          <dt>The boxes</dt><dd>Each takes a number or a formula, such as 2/3, as in the scenario file. Enter applies it, and the run starts again. Edited boxes are tinted, and an emptied box gets the file's value back.</dd>
          <dt>Undo edits</dt><dd>Goes back to all of the file's values. The file itself is never changed.</dd>
          <dt>Scenario</dt><dd>Downloads the scenario with all your edits, once they are valid.</dd>
          <dt>Summary</dt><dd>Downloads the numbers so far, as a CSV table.</dd>
        </dl>
      </form>
    </dialog>
    <dialog ref="refused" class="help">
      <form method="dialog">
        <button class="icon" title="Close" aria-label="Close"><i class="mdi mdi-close"></i></button>
        <h2>Nothing was downloaded</h2>
        <p class="refusal">{{ refusal }}</p>
      </form>
    </dialog>
  </header>
</template>

<script>
module.exports = {
  data() {
    return {refusal: ""};
  },
  watch: {
    scenario: "save",
    summary: "save",
  },
  computed: {
    settingsHint() {
      return this.with_settings ? "Hide the settings" : "Show the settings";
    },
    themeHint() {
      return this.$vuetify.theme.dark ? "Light theme" : "Dark theme";
    },
  },
  created() {
    // Solara's own setting for this, the variant "auto", fails while the page loads.
    if (!localStorage.getItem(":solara:theme.variant")) {
      this.$vuetify.theme.dark = matchMedia("(prefers-color-scheme: dark)").matches;
    }
  },
  methods: {
    wantScenario() {
      // A box sends its edit when it is left, and not every browser leaves it for a button.
      document.querySelector(".settings :focus")?.blur();
      this.want_scenario();
    },
    save(file) {
      if (file?.refusal) {
        this.refusal = file.refusal;
        this.$refs.refused.showModal();
      } else if (file) {
        const href = URL.createObjectURL(new Blob([file.data]));
        Object.assign(document.createElement("a"), {href, download: file.name}).click();
        setTimeout(() => URL.revokeObjectURL(href), 60000);
      }
    },
    toggleTheme() {
      this.$vuetify.theme.dark = !this.$vuetify.theme.dark;
      // Where Solara looks for it when the page loads.
      localStorage.setItem(":solara:theme.variant", JSON.stringify(this.$vuetify.theme.dark ? "dark" : "light"));
    },
  },
};
</script>
