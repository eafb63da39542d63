package main

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

func atMillis(ms int) time.Time { return time.UnixMilli(int64(ms)) }

// every makes commits at a steady pace, up to and including the last.
func every(step, first, last int) (c commits) {
	for ms := first; ms <= last; ms += step {
		c = append(c, atMillis(ms))
	}
	return c
}

func TestAPauseIsMeasuredAgainstTheSlowerSide(t *testing.T) {
	during := span{atMillis(3000), atMillis(5000)}
	for name, c := range map[string]struct {
		commits           commits
		longest, ordinary time.Duration // in ms
	}{
		"no pause":             {every(20, 0, 8000), 20, 20},
		"the voters leave":     {slices.Concat(every(20, 0, 3500), every(160, 3900, 8000)), 400, 160},
		"the voters arrive":    {slices.Concat(every(160, 0, 3200), every(20, 3500, 8000)), 300, 160},
		"it outlasts the span": {slices.Concat(every(20, 0, 4900), every(20, 5500, 8000)), 600, 20},
		"it began before":      {slices.Concat(every(20, 0, 2800), every(20, 3100, 8000)), 300, 20},
		"it is elsewhere":      {slices.Concat(every(20, 0, 2000), every(20, 2900, 8000)), 20, 20},
	} {
		longest, ordinary := c.commits.disturbance(during)
		if longest != c.longest*time.Millisecond || ordinary != c.ordinary*time.Millisecond {
			t.Errorf("%s: the longest gap is %v and the ordinary %v, want %d and %d ms", name, longest, ordinary, c.longest, c.ordinary)
		}
	}
}

func TestAWaitThatNeverEndsCounts(t *testing.T) {
	if got := slices.Max(every(20, 0, 1000).gaps(span{atMillis(500), atMillis(4000)})); got != 3*time.Second {
		t.Errorf("the longest gap is %v, want 3s", got)
	}
}

func TestATimelineShowsRatesBesideEvents(t *testing.T) {
	g := timeline(span{atMillis(1000), atMillis(7500)}, 2*time.Second, []string{"steady", "stops"},
		[]commits{every(100, 0, 9000), every(50, 0, 3950)},
		[]event{{atMillis(4500), "second"}, {atMillis(0), "too early"}, {atMillis(3000), "first"}, {atMillis(7400), "last"}})
	want := `| Writes a second, from | steady | stops | Events |
| --- | ---: | ---: | --- |
| 0 s | 10.0 | 20.0 |  |
| 2 s | 10.0 | 10.0 | 2.0 s: first; 3.5 s: second |
| 4 s | 10.0 | 0.0 | 6.4 s: last |`
	if got := g.markdown(); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestAClientNoticesALostOrChangedWrite(t *testing.T) {
	mount := t.TempDir()
	c := &client{dir: "client", noise: newNoise()}
	c.start(mount, func(err error) { t.Error(err) })
	must(t, await(t.Context(), "it has written", time.Millisecond, func() (bool, error) { return len(c.commits()) >= 3 || t.Failed(), nil }))
	stop([]*client{c})
	must(t, c.check(t.Context(), mount))

	path := filepath.Join(mount, c.dir, bigName)
	content, err := os.ReadFile(path)
	must(t, err)
	changed := slices.Clone(content)
	changed[pageBytes+1]++
	for name, damaged := range map[string][]byte{"lost": content[:len(content)-pageBytes], "changed": changed} {
		must(t, os.WriteFile(path, damaged, 0o644))
		if err := c.check(t.Context(), mount); !errors.Is(err, errWrongResult) {
			t.Errorf("a %s write gives %v", name, err)
		}
	}
}
