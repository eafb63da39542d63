package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// figure is the outcome of a scenario.
type figure struct {
	Scenario   string  `json:"scenario"`
	Title      string  `json:"title"`
	RTTMillis  float64 `json:"rtt_ms"`
	PaceMillis float64 `json:"pace_ms"`
	// BusyCPUs is how many processors the daemons kept busy, on average.
	BusyCPUs float64 `json:"busy_cpus"`
	Checked  int     `json:"writes_checked"`
	Grids    []grid  `json:"tables"`
}

// grid is a table of numbers. Its title heads the labels.
type grid struct {
	Title   string   `json:"title"`
	Columns []string `json:"columns"`
	Rows    []row    `json:"rows"`
}

type row struct {
	Label  string    `json:"label"`
	Values []float64 `json:"values"`
	Events []string  `json:"events,omitempty"`
}

type event struct {
	at   time.Time
	what string
}

func (g *grid) add(label string, values ...float64) {
	g.Rows = append(g.Rows, row{Label: label, Values: values})
}

// summary is the median and the greatest of each column.
func (g grid) summary() []row {
	middle, worst := row{Label: "median"}, row{Label: "worst"}
	for i := range g.Columns {
		var column []float64
		for _, r := range g.Rows {
			column = append(column, r.Values[i])
		}
		middle.Values, worst.Values = append(middle.Values, median(column)), append(worst.Values, slices.Max(column))
	}
	return []row{middle, worst}
}

// timeline is the clients' throughput, a step at a time, beside what happened.
func timeline(whole span, step time.Duration, names []string, clients []commits, events []event) grid {
	g := grid{Title: "Writes a second, from", Columns: names}
	events = slices.SortedStableFunc(slices.Values(events), func(a, b event) int { return a.at.Compare(b.at) })
	for from := whole.from; from.Before(whole.to); {
		s := lasting(from, step)
		if whole.to.Sub(s.to) < step/2 { // a sliver would show only noise
			s.to = whole.to
		}
		r := row{Label: fmt.Sprintf("%.0f s", from.Sub(whole.from).Seconds())}
		for _, c := range clients {
			r.Values = append(r.Values, c.rate(s))
		}
		for _, e := range events {
			if s.holds(e.at) {
				r.Events = append(r.Events, fmt.Sprintf("%.1f s: %s", e.at.Sub(whole.from).Seconds(), e.what))
			}
		}
		g.Rows, from = append(g.Rows, r), s.to
	}
	return g
}

func (f figure) markdown() string {
	paragraphs := []string{fmt.Sprintf("**%s.** Nodes: %d, at %d sites. Round trip: %g ms.\n"+
		"Each client appends 4 KiB and syncs, at most every %g ms so that the CPU is not what is measured:\n"+
		"the daemons kept %.2f CPUs busy. All %d acknowledged writes were read back at every site.",
		f.Title, len(siteNames)*nodesPerSite, len(siteNames), f.RTTMillis, f.PaceMillis, f.BusyCPUs, f.Checked)}
	for _, g := range f.Grids {
		paragraphs = append(paragraphs, g.markdown())
	}
	return strings.Join(paragraphs, "\n\n")
}

func (g grid) markdown() string {
	eventful := slices.ContainsFunc(g.Rows, func(r row) bool { return len(r.Events) > 0 })
	var lines []string
	line := func(label string, cells []string, events string) {
		if cells = slices.Concat([]string{label}, cells); eventful {
			cells = append(cells, events)
		}
		lines = append(lines, "| "+strings.Join(cells, " | ")+" |")
	}
	line(g.Title, g.Columns, "Events")
	line("---", slices.Repeat([]string{"---:"}, len(g.Columns)), "---")
	for _, r := range g.Rows {
		var cells []string
		for _, value := range r.Values {
			cells = append(cells, fmt.Sprintf("%.1f", value))
		}
		line(r.Label, cells, strings.Join(r.Events, "; "))
	}
	return strings.Join(lines, "\n")
}
