package main

import (
	"encoding/json"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/staleness"
)

// briefly makes one write, however slow the machine is.
var briefly = []string{"staleness", "--duration=1ms", "--interval=1ms", "--poll=1ms", "--readers=2", "--timeout=1m"}

func TestStalenessLeavesItsTargetsAsTheyWere(t *testing.T) {
	s := newShell(t)
	s.run("", "put", "-", "/dir/kept")
	node := "api://" + os.Getenv("FLUIDFS_ADDRESS")
	for _, args := range [][]string{{".", "./"}, {"--in-place", "."}, {node + "/dir", node + "/dir/"}, {"--consistency=strong", node + "/dir"}} {
		var r staleness.Report
		s.must(json.Unmarshal([]byte(s.run("", slices.Concat(briefly, args, []string{"--json"})...)), &r))
		if r.Writes.Count != 1 || r.Writes.Failed > 0 || r.Reads.Count == r.Reads.Failed || r.StaleReads+r.OpenWindows > 0 {
			t.Errorf("%q gives %+v, want a write that all readers saw at once", args, r)
		}
		left, err := os.ReadDir(".")
		if listing := s.run("", "ls", "/dir"); err != nil || len(left) > 0 || strings.Contains(listing, "staleness") {
			t.Errorf("%q leaves %v (%v), and:\n%s", args, left, err, listing)
		}
	}
}

func TestStalenessRefusesBadTargets(t *testing.T) {
	s := newShell(t)
	s.must(os.WriteFile("file", nil, 0o644))
	s.must(os.Mkdir("other", 0o755))
	node := "api://" + os.Getenv("FLUIDFS_ADDRESS")
	for want, args := range map[string][]string{
		"wrong number of arguments": {},
		"missing: no such file":     {".", "missing"},
		"file: not a directory":     {"file"},
		"name the same directory":   {"--wait=1ms", ".", "other"},
		"needs a token":             {"--token=", node},
		"write HOST:PORT":           {"api:///dir"},
		"stat /missing":             {node + "/missing"},
		"--consistency":             {"--consistency=firm", node},
	} {
		complaints, ok := execute(t.Context(), nil, io.Discard, slices.Concat(briefly, args)...)
		if left, err := os.ReadDir("."); ok || !strings.Contains(complaints, want) || err != nil || len(left) != 2 {
			t.Errorf("%q gives %q, want %q; it leaves %v (%v)", args, complaints, want, left, err)
		}
	}
}

func TestTheChartShowsWindowsAndFailures(t *testing.T) {
	var samples []staleness.Sample
	for i := range 16 {
		samples = append(samples, staleness.Sample{At: staleness.Millis(1000 * i), Window: staleness.Millis(i % 9 * 100), Failed: i == 9})
	}
	want := `
    800.0 ms |        #
             |       ##
             |      ###      #
             |     ####     ##
    400.0 ms |    #####    ###
             |   ######   ####
             |  #######  #####
             | ######## ######
        0 ms +---------x------  x: calls failed
              0s           15s
`
	if got := "\n" + chart(samples); got != want {
		t.Errorf("got%swant%s", got, want)
	}
}

func TestAStalenessReportIsSafeToPrint(t *testing.T) {
	reads := staleness.Calls{Count: 1e7, Failed: 1, Availability: 1 - 1e-7, LastError: "bad \x1b[2J"}
	text := describeStaleness(staleness.Report{
		Writes: staleness.Calls{Count: 1}, Samples: []staleness.Sample{{Open: true}}, OpenWindows: 1,
		Targets: []staleness.TargetReport{{Name: "a\x1b[2J", Seen: staleness.Seen{Reads: reads}}},
	})
	if strings.Contains(text, "\x1b") || !strings.Contains(text, "99.999%") || !strings.Contains(text, "1 write had not reached") {
		t.Errorf("want no escape, no failure rounded away, and a warning, in:\n%q", text)
	}
}
