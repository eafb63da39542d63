package main

import (
	"fmt"
	"strings"
)

// putReport is the outcome of the api group.
type putReport struct {
	Clients  int          `json:"clients"`
	PutsEach int          `json:"puts_each"`
	Stores   []putResults `json:"stores"` // FluidFS first
}

type putResults struct {
	Name    string      `json:"name"`
	Version string      `json:"version,omitempty"`
	Steps   []putRounds `json:"steps"`
}

type putRounds struct {
	Name   string     `json:"name"`
	Rounds []putRound `json:"rounds"`
}

type putRound struct {
	Rate         float64 `json:"puts_per_second"`
	MedianMillis float64 `json:"median_ms"`
	P99Millis    float64 `json:"p99_ms"`
	CPUMicros    float64 `json:"cpu_us_per_put"` // of all members together
	ClientMicros float64 `json:"client_cpu_us_per_put"`
}

func (p putRounds) median(of func(putRound) float64) float64 {
	var values []float64
	for _, round := range p.Rounds {
		values = append(values, of(round))
	}
	return median(values)
}

func (p putRounds) rate() float64 { return p.median(func(r putRound) float64 { return r.Rate }) }

func (r *putReport) markdown(run *report) string {
	text := fmt.Sprintf("**Committed Puts of %d bytes.** Members: %d, on loopback. Clients: %d, each with a connection and %d Puts a step.\n"+
		"Medians of rounds: %d. CPUs: %d, which the clients share. Every value was read back from another member.",
		smallFileBytes, members, r.Clients, r.PutsEach, run.Rounds, run.CPUs)
	if len(run.NodeFlags) > 0 {
		text += fmt.Sprintf("\nDaemon flags: `%s`.", strings.Join(run.NodeFlags, " "))
	}
	own, others := r.Stores[0], r.Stores[1:]
	for _, other := range others {
		text += fmt.Sprintf("\n%s is %s, with its defaults, so without the TLS and the tokens that %s pays for.", other.Name, other.Version, own.Name)
	}
	for i, step := range own.Steps {
		g := grid{Title: step.Name, Columns: []string{"Puts a second", "median, ms", "99th percentile, ms", "members' CPU, µs a Put", "clients' CPU, µs a Put"}}
		for _, store := range r.Stores {
			p := store.Steps[i]
			g.add(store.Name, p.rate(),
				p.median(func(r putRound) float64 { return r.MedianMillis }),
				p.median(func(r putRound) float64 { return r.P99Millis }),
				p.median(func(r putRound) float64 { return r.CPUMicros }),
				p.median(func(r putRound) float64 { return r.ClientMicros }))
		}
		text += "\n\n" + g.markdown()
		for _, other := range others {
			text += fmt.Sprintf("\n\n%s commits at %s the rate of %s.", own.Name, times(step.rate()/other.Steps[i].rate()), other.Name)
		}
	}
	return text
}
