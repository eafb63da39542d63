package main

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/internal/cli"
)

// report is the outcome of a run, with the settings that give it meaning.
type report struct {
	CPUs        int      `json:"cpus"`
	Rounds      int      `json:"rounds"`
	Sites       int      `json:"sites"`
	RTTMillis   float64  `json:"rtt_ms"`
	Warm        bool     `json:"warm"`
	NodeFlags   []string `json:"node_flags,omitempty"`
	TreeEntries int      `json:"tree_entries,omitempty"`
	BigBytes    int64    `json:"big_bytes,omitempty"`
	Reads       int      `json:"reads,omitempty"`
	Commits     int      `json:"commits,omitempty"`

	Tables []*table `json:"tables"`
	// Stream is the time that one TCP stream takes to carry BigBytes between two sites.
	Stream timing `json:"tcp_stream,omitzero"`

	Figures []figure   `json:"figures,omitempty"`
	Puts    *putReport `json:"puts,omitempty"`
	Erasure *grid      `json:"erasure,omitempty"`
	Upkeep  *grid      `json:"upkeep,omitempty"`
}

// table sets columns with the same steps beside the first.
type table struct {
	Title   string    `json:"title"`
	Columns []*column `json:"columns"`
}

type column struct {
	Name      string           `json:"name"`
	Steps     []*timing        `json:"steps"`
	PeakBytes map[string]int64 `json:"peak_memory_bytes,omitempty"` // by node
}

type timing struct {
	Name          string    `json:"name,omitempty"`
	MedianSeconds float64   `json:"median_seconds"`
	Seconds       []float64 `json:"seconds"` // by round
}

func newReport(o options) report {
	r := report{
		CPUs: runtime.NumCPU(), Rounds: o.rounds, Sites: o.sites, RTTMillis: millis(o.rtt),
		Warm: o.warm, NodeFlags: o.nodeFlags, Tables: []*table{},
	}
	if o.wants("big") {
		r.BigBytes, r.Reads = int64(o.bigSize), o.reads
	}
	if o.wants("big") || o.wants("sqlite") {
		r.Commits = o.commits
	}
	return r
}

func (r *report) addTable(title string, columns ...string) *table {
	t := &table{Title: title}
	for _, name := range columns {
		t.Columns = append(t.Columns, &column{Name: name, PeakBytes: map[string]int64{}})
	}
	r.Tables = append(r.Tables, t)
	return t
}

// step finds a step's timing, or adds it.
func (c *column) step(name string) *timing {
	i := slices.IndexFunc(c.Steps, func(t *timing) bool { return t.Name == name })
	if i < 0 {
		i, c.Steps = len(c.Steps), append(c.Steps, &timing{Name: name})
	}
	return c.Steps[i]
}

func (t *timing) add(taken time.Duration) {
	t.Seconds = append(t.Seconds, taken.Seconds())
	t.MedianSeconds = median(t.Seconds)
}

// median is zero if there are no values.
func median[T float64 | time.Duration](values []T) T {
	if len(values) == 0 {
		return 0
	}
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func (r *report) writeJSON(w io.Writer) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(r)
}

func (r *report) writeMarkdown(w io.Writer) error {
	var paragraphs []string
	if len(r.Tables) > 0 {
		paragraphs = append(paragraphs, "Median seconds. In brackets, the time over the first column's.\n"+r.settings())
	}
	for _, t := range r.Tables {
		paragraphs = append(paragraphs, t.markdown())
	}
	if stream := r.Stream.MedianSeconds; stream > 0 {
		read := r.Tables[0].Columns[0].step(bigReadStep).MedianSeconds
		rate := func(seconds float64) cli.Size { return cli.Size(float64(r.BigBytes) / seconds) }
		paragraphs = append(paragraphs, fmt.Sprintf(
			"One plain TCP stream carries the big file in %.3f s, at %v/s.\nThe cold big read runs at %v/s, %s that.",
			stream, rate(stream), rate(read), times(stream/read)))
	}
	if r.Puts != nil {
		paragraphs = append(paragraphs, r.Puts.markdown(r))
	}
	if r.Erasure != nil {
		paragraphs = append(paragraphs, erasureCaption, r.Erasure.markdown())
	}
	if r.Upkeep != nil {
		paragraphs = append(paragraphs, upkeepCaption, r.Upkeep.markdown())
	}
	for _, f := range r.Figures {
		paragraphs = append(paragraphs, f.markdown())
	}
	_, err := fmt.Fprintln(w, strings.Join(paragraphs, "\n\n"))
	return err
}

func (r *report) settings() string {
	text := fmt.Sprintf("Rounds: %d. CPUs: %d. Sites: %d.", r.Rounds, r.CPUs, r.Sites)
	for _, setting := range []struct {
		applies bool
		text    string
	}{
		{r.RTTMillis > 0, fmt.Sprintf("Round trip: %g ms.", r.RTTMillis)},
		{len(r.NodeFlags) > 0, fmt.Sprintf("Daemon flags: `%s`.", strings.Join(r.NodeFlags, " "))},
		{r.TreeEntries > 0, fmt.Sprintf("Tree: %d entries.", r.TreeEntries)},
		{r.BigBytes > 0, fmt.Sprintf("Big file: %v. Random reads: %d.", cli.Size(r.BigBytes), r.Reads)},
		{r.Commits > 0, fmt.Sprintf("Edits or commits: %d.", r.Commits)},
		{r.Warm, "**The kernel's caches were not dropped: cold steps ran warm.**"},
	} {
		if setting.applies {
			text += " " + setting.text
		}
	}
	return text
}

func (t *table) markdown() string {
	first := t.Columns[0]
	row := func(label string, cell func(*column) string) string {
		text := "| " + label + " |"
		for _, c := range t.Columns {
			text += " " + cell(c) + " |"
		}
		return text
	}
	rows := []string{
		row(t.Title, func(c *column) string { return strings.ReplaceAll(cli.Name(c.Name), "|", `\|`) }),
		row("---", func(*column) string { return "---:" }),
	}
	for i, base := range first.Steps {
		rows = append(rows, row(base.Name, func(c *column) string {
			if c == first {
				return fmt.Sprintf("%.3f", base.MedianSeconds)
			}
			return fmt.Sprintf("%.3f (%s)", c.Steps[i].MedianSeconds, times(c.Steps[i].MedianSeconds/base.MedianSeconds))
		}))
	}
	for _, node := range slices.Sorted(maps.Keys(first.PeakBytes)) {
		rows = append(rows, row("peak memory, "+node, func(c *column) string {
			if peak, ok := c.PeakBytes[node]; ok {
				return cli.Size(peak).String()
			}
			return "-"
		}))
	}
	return strings.Join(rows, "\n")
}

func millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// times writes a ratio, keeping two digits of a small one.
func times(ratio float64) string {
	if ratio < 0.1 {
		return fmt.Sprintf("%.2gx", ratio)
	}
	return fmt.Sprintf("%.2fx", ratio)
}
