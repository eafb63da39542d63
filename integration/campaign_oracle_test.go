package integration

import (
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

// The campaign's judges have to catch each kind of fault, and allow what is allowed.

func treeOf(files map[string]string) tree {
	t := tree{}
	for name, content := range files {
		t[name] = treeEntry{Likeness: content + ".", Regular: true, Data: []byte(content)}
	}
	return t
}

type verdict struct {
	files map[string]string
	want  string // a part of the complaint; empty for none
}

func wantVerdicts(t *testing.T, judge func(tree) error, verdicts ...verdict) {
	t.Helper()
	for _, v := range verdicts {
		err := judge(treeOf(v.files))
		if (err == nil) != (v.want == "") || err != nil && !strings.Contains(err.Error(), v.want) {
			t.Errorf("of %q the judge says %v, want %q", v.files, err, v.want)
		}
	}
}

func TestTheLedgerCatchesPlantedFaults(t *testing.T) {
	type files = map[string]string
	l := &ledger{tops: []string{"/d"}, records: []record{
		{data: []byte("0;a"), acknowledged: true}, {data: []byte("1;bb"), acknowledged: true}, {data: []byte("2;c")},
	}}
	wantVerdicts(t, l.judge,
		verdict{files{"/d/f": "1;bb0;a2;c"}, ""},
		verdict{files{"/d/f": "0;a", "/d/f.conflict-n1": "0;a1;bb"}, ""},
		verdict{files{"/d/f": "0;a2;c", "/elsewhere": "1;bb"}, "record 1 is lost"},
		verdict{files{"/d/f": "0;a1;bb0;a"}, "record 0 twice"},
		verdict{files{"/d/f": "0;a1;bb2;"}, "nobody wrote"},
		verdict{files{"/d/f": "0;a\x001;bb"}, "nobody wrote"},
	)
}

func TestTheModelOfEditsCatchesPlantedFaults(t *testing.T) {
	type files = map[string]string
	one := func(name, content string) map[string][]byte { return map[string][]byte{name: []byte(content)} }
	m := &edits{
		tops:  []string{"/d"},
		files: []*editedFile{{name: "/d/f", versions: [][]byte{[]byte("old"), []byte("new")}}},
		doubts: []change{
			{Errand{Verb: verbWrite, Path: "/d/w", Flags: os.O_TRUNC, Data: []byte("xyz")}, one("/d/w", "abcd"), one("/d/w", "xyz")},
			{Errand{Verb: verbRename, Path: "/d/a", To: "/d/b"}, one("/d/a", "r"), one("/d/b", "r")},
		},
	}
	wantVerdicts(t, m.judge,
		verdict{files{"/d/f": "new", "/d/w": "xy", "/d/a": "r"}, ""},
		verdict{files{"/d/f": "new", "/d/w": "abcd", "/d/w.conflict-n1": "x", "/d/b": "r"}, ""},
		verdict{files{"/d/w": "xyz", "/d/a": "r"}, "/d/f is lost"},
		verdict{files{"/d/f": "old", "/d/w": "xyz", "/d/a": "r"}, "version 1 of 2"},
		verdict{files{"/d/f": "new", "/d/w": "xyzd", "/d/a": "r"}, "a failed write"},
		verdict{files{"/d/f": "new", "/d/w": "xyz"}, "a failed rename"},
		verdict{files{"/d/f": "new", "/d/w": "xyz", "/d/a": "r", "/d/b": "r"}, "a failed rename"},
		verdict{files{"/d/f": "new", "/d/w": "xyz", "/d/a": "r", "/d/f.conflict-n1": "new"}, "should not exist"},
	)
}

func TestChangesToRestingFilesAndLeaksAreCaught(t *testing.T) {
	type files = map[string]string
	c := &campaign{rounds: 2, previous: treeOf(files{"/round0/gone": "", "/coded/round1/f": "kept"})}
	wantVerdicts(t, c.judgeTheRest,
		verdict{files{"/coded/round1/f": "kept", "/round2/f": ""}, ""},
		verdict{files{"/coded/round1/f": "changed"}, "/coded/round1/f"},
		verdict{files{"/coded/round1/f": "kept", "/round0/gone": ""}, "should not exist"},
	)
	for name, allowed := range leeway {
		usual := levels{name: 100}
		if (levels{name: 100 + allowed}).exceeding(usual) != nil || (levels{name: 101 + allowed}).exceeding(usual) == nil {
			t.Errorf("%s is not held to its level", name)
		}
	}
}

func TestSchedulesAreSeededAndSurvivable(t *testing.T) {
	for seed := range uint64(500) {
		for _, draw := range []func(*rand.Rand) schedule{everyFault, someFaults} {
			c := &campaign{seed: seed}
			s := draw(c.dice("schedule"))
			if again := draw(c.dice("schedule")); s.String() != again.String() || s.length() > time.Minute {
				t.Fatalf("seed %d gives\n%vand then\n%v", seed, s, again)
			}
			var sites []int
			for _, f := range s {
				if f.kind.victims == oneDoomedSeat {
					sites = append(sites, f.seats[0]/seatsPerSite)
				}
			}
			if len(sites) > 2 || len(slices.Compact(sites)) > 1 {
				t.Fatalf("seed %d destroys too much:\n%v", seed, s)
			}
		}
	}
}
