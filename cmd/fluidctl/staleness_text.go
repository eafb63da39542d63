package main

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/staleness"
)

const (
	chartColumns = 60
	chartRows    = 8
)

func describeStaleness(r staleness.Report) string {
	text := fmt.Sprintf("%s and %s in %v%s.\n\n", count(int64(r.Writes.Count), "write"), count(int64(r.Reads.Count), "read"),
		lasting(r.Elapsed), either(r.Interrupted, ", until interrupted", ""))
	if r.Writes.Count > r.Writes.Failed {
		text += "Inconsistency window, in ms:\n" + windowTable(r) + "\n" + chart(r.Samples) + "\n"
	}
	text += table([][]string{
		{"Stale reads", outOf(r.StaleReads, r.Reads)},
		{"Monotonic-read violations", outOf(r.MonotonicReads, r.Reads)},
		{"Read-your-writes violations", outOf(r.ReadYourWrites, r.Writes)},
		{"Availability of reads", describeCalls(r.Reads)},
		{"Availability of writes", describeCalls(r.Writes)},
	})
	var warnings []string
	if r.OpenWindows > 0 {
		warnings = append(warnings, count(int64(r.OpenWindows), "write")+" had not reached every reader by the end, so the windows may be longer.")
	}
	if r.Writes.Failed > 0 {
		warnings = append(warnings, "the last write that failed: "+r.Writes.LastError)
	}
	for _, target := range r.Targets {
		if target.Reads.Failed > 0 {
			warnings = append(warnings, fmt.Sprintf("the last read that failed at %s: %s", cli.Name(target.Name), target.Reads.LastError))
		}
	}
	return text + describeWarnings(warnings)
}

func windowTable(r staleness.Report) string {
	rows := [][]string{{"TARGET", "MIN", "P50", "P90", "P99", "MAX", "STALE READS", "AVAILABLE"}}
	add := func(name string, s staleness.Seen) {
		row := []string{name}
		for _, value := range []staleness.Millis{s.Window.Min, s.Window.P50, s.Window.P90, s.Window.P99, s.Window.Max} {
			row = append(row, fmt.Sprintf("%.1f", value))
		}
		rows = append(rows, append(row, fmt.Sprint(s.StaleReads), availability(s.Reads)))
	}
	for _, target := range r.Targets {
		add(cli.Name(target.Name), target.Seen)
	}
	if len(r.Targets) > 1 {
		add("all", r.Seen)
	}
	return table(rows)
}

// chart draws the longest window of each stretch of time, and marks failures.
func chart(samples []staleness.Sample) string {
	first, last := samples[0].At, samples[len(samples)-1].At
	windows := make([]staleness.Millis, min(chartColumns, len(samples)))
	axis := []byte(strings.Repeat("-", len(windows)))
	var top staleness.Millis
	for _, s := range samples {
		column := 0
		if last > first {
			column = int(math.Round(float64((s.At-first)/(last-first)) * float64(len(windows)-1)))
		}
		windows[column], top = max(windows[column], s.Window), max(top, s.Window)
		if s.Failed || s.FailedReads > 0 {
			axis[column] = 'x'
		}
	}
	var text strings.Builder
	line := func(label, rest string) {
		text.WriteString(strings.TrimRight(fmt.Sprintf("%12s %s", label, rest), " ") + "\n")
	}
	for row := chartRows; row > 0 && top > 0; row-- {
		bars := "|"
		for _, window := range windows {
			bars += either(window*chartRows > top*staleness.Millis(row-1), "#", " ")
		}
		line(either(row%(chartRows/2) == 0, fmt.Sprintf("%.1f ms", top*staleness.Millis(row)/chartRows), ""), bars)
	}
	line("0 ms", "+"+string(axis)+either(strings.Contains(string(axis), "x"), "  x: calls failed", ""))
	from := lasting(first).String()
	line("", fmt.Sprintf(" %s %*v", from, max(0, len(windows)-len(from)-1), lasting(last)))
	return text.String()
}

func lasting(m staleness.Millis) time.Duration {
	return time.Duration(float64(m) * float64(time.Millisecond)).Round(100 * time.Millisecond)
}

// outOf counts some of the calls that succeeded.
func outOf(n int, of staleness.Calls) string {
	if n == 0 {
		return "none"
	}
	return fmt.Sprintf("%d of %d", n, of.Count-of.Failed)
}

// availability rounds down, so that 100% means no failure.
func availability(c staleness.Calls) string {
	return either(c.Count == 0, "-", fmt.Sprintf("%g%%", math.Floor(c.Availability*1e5)/1e3))
}

func describeCalls(c staleness.Calls) string {
	return fmt.Sprintf("%s (%d failed); they took %.1f ms on average, %.1f ms at most", availability(c), c.Failed, c.Mean, c.Longest)
}
