package sla

import (
	"slices"
	"strings"
	"testing"
	"time"
)

const ms = time.Millisecond

func parse(t *testing.T, text string) SLA {
	t.Helper()
	s, err := Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestParse(t *testing.T) {
	for text, want := range map[string]SLA{
		"strong":                               {{Strong, 0, 1}},
		"strong<150ms=1,eventual=0.5":          {{Strong, 150 * ms, 1}, {Eventual, 0, 0.5}},
		" bounded(5m) < 1s = 1e-5 , causal=0 ": {{Bounded(5 * time.Minute), time.Second, 1e-5}, {Causal, 0, 0}},
		"read-my-writes<300ms,monotonic":       {{ReadMyWrites, 300 * ms, 1}, {Monotonic, 0, 1}},
	} {
		if got := parse(t, text); !slices.Equal(got, want) || !slices.Equal(parse(t, got.String()), want) {
			t.Errorf("%q is read as %v, want %v", text, got, want)
		}
	}
}

func TestParseNamesTheFault(t *testing.T) {
	for text, want := range map[string]string{
		"":                                      "the consistency is",
		"strong,":                               "the consistency is",
		"linear":                                "the consistency is",
		"bounded":                               "bounded takes a time",
		"bounded(30)":                           "bounded takes a time",
		"bounded(-1s)":                          "bounded takes a time",
		"bounded(1s":                            "bounded takes a time",
		"strong<150":                            "the latency is",
		"strong<0s":                             "the latency is",
		"strong=high":                           "the utility is",
		"strong=1<150ms":                        "the utility is",
		"strong=-1":                             "zero or more",
		"strong=NaN":                            "zero or more",
		"strong=Inf":                            "zero or more",
		"eventual=0.5,strong=1":                 "best choice first",
		strings.Repeat("strong,", 8) + "strong": "from 1 to 8",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}

func window(values ...time.Duration) *Window {
	w := new(Window)
	for _, value := range values {
		w.Add(time.Unix(0, 0), value)
	}
	return w
}

func replica(holds float64, latencies ...time.Duration) Route {
	return Route{window(latencies...), func(Consistency) float64 { return holds }}
}

func primary(latencies ...time.Duration) Route { return Route{Latency: window(latencies...)} }

func TestChoose(t *testing.T) {
	const password = "strong<150ms=1,eventual<150ms=0.5,strong<1s=0.25"
	for _, c := range []struct {
		name, sla string
		routes    []Route
		spent     time.Duration
		want      Choice
	}{
		{"a near primary", password, []Route{replica(1, ms), primary(147 * ms)}, 0, Choice{1, 0}},
		{"a far primary", password, []Route{replica(1, ms), primary(435 * ms)}, 0, Choice{0, 1}},
		{"all far", password, []Route{replica(1, 160*ms), primary(307 * ms)}, 0, Choice{1, 2}},
		{"an unsteady primary", password, []Route{replica(1, ms), primary(ms, Forever, 200*ms)}, 0, Choice{0, 1}},
		{"time spent", password, []Route{replica(1, ms), primary(147 * ms)}, 10 * ms, Choice{0, 1}},
		{"an unknown route", password, []Route{replica(1, ms), primary()}, 0, Choice{1, 0}},
		{"the closer of equals", "causal", []Route{primary(9 * ms), replica(1, 2*ms), replica(0, ms)}, 0, Choice{1, 0}},
		{"no utility", "causal=0", []Route{replica(0, ms), primary(9 * ms)}, 0, Choice{1, 0}},
		{"no hope", "causal<1ms", []Route{primary(9 * ms), replica(0, 2*ms)}, 0, Choice{1, 0}},
	} {
		if got, ok := parse(t, c.sla).Choose(c.routes, c.spent); !ok || got != c.want {
			t.Errorf("%s: chose %+v (%v), want %+v", c.name, got, ok, c.want)
		}
	}
	if got, ok := parse(t, password).Choose([]Route{replica(1, ms)}, 150*ms); ok {
		t.Errorf("chose %+v when only strong reads were left, and only a replica", got)
	}
}

func TestMet(t *testing.T) {
	s := parse(t, "causal<10ms=1,eventual<10ms=0.5,causal<1s=0.25")
	fresh, stale := func(Consistency) bool { return true }, func(c Consistency) bool { return c == Eventual }
	for want, c := range []struct {
		took  time.Duration
		holds func(Consistency) bool
	}{{10 * ms, fresh}, {ms, stale}, {11 * ms, fresh}} {
		if rank, ok := s.Met(c.took, c.holds); !ok || rank != want {
			t.Errorf("met rank %d (%v), want %d", rank, ok, want)
		}
	}
	if rank, ok := s.Met(11*ms, stale); ok {
		t.Errorf("a slow and stale read met rank %d", rank)
	}
}

func TestWindowForgets(t *testing.T) {
	w := window(slices.Repeat([]time.Duration{Forever}, 100)...)
	if w.Within(Forever) != 0 || w.Mean() != Forever {
		t.Errorf("failures count as answers: %v", w)
	}
	for range windowSamples / 2 {
		w.Add(time.Unix(1, 0), ms)
	}
	if w.Within(ms) != 0.5 || w.Mean() != ms {
		t.Errorf("half of a full window was replaced, which gives %v and %v", w.Within(ms), w.Mean())
	}
	w.Add(time.Unix(2, 0).Add(windowSpan), time.Second)
	if w.Within(ms) != 0 || w.Within(time.Second) != 1 {
		t.Errorf("old measurements remain: %v", w)
	}
}
