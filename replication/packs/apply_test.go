package packs

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/kv"
)

// TestCommandsThatArriveLate begins each case with one coded pack, which two buckets have whole.
func TestCommandsThatArriveLate(t *testing.T) {
	_, first, b := sample()
	id := first.pack.id
	again := func(collection, number byte, mover bool, held holdings, seen lives) *add {
		a := *first
		if a.pack.id, a.pack.held, a.lives = (packID{7: collection, 19: number}), held, seen; mover {
			a.writer = writer{}
		}
		return &a
	}
	now, shards := first.lives, holdings{0, 7}
	filled := &report{now, []finding{{id: id, has: shards}}}
	for name, test := range map[string]struct {
		commands []command
		pack     byte // the number of the one that has the blobs, if any
		held     holdings
	}{
		"a pack from before the collection": {[]command{&begin{1}, &drop{1, b.names, true}, first}, 0, holdings{}},
		"a pack that is known":              {[]command{filled, again(0, 1, false, holdings{7, 0}, now)}, 1, shards},
		"a drop after the last":             {[]command{&begin{1}, &drop{1, nil, true}, &drop{1, b.names, true}}, 1, holdings{3, 0}},
		"a drop of an earlier collection":   {[]command{&begin{1}, &begin{2}, &drop{1, b.names, true}}, 1, holdings{3, 0}},
		"a begin that has been":             {[]command{&begin{1}, &drop{1, nil, true}, &begin{1}, &drop{1, b.names, true}}, 1, holdings{3, 0}},
		"a drop after a vouch":              {[]command{&begin{1}, &vouch{blobs: b.names}, &drop{1, b.names, true}}, 1, holdings{3, 0}},
		"a drop after a second upload":      {[]command{&begin{1}, again(1, 2, false, shards, now), &drop{1, b.names, true}}, 1, holdings{3, 0}},
		"a drop after a vouch and a move":   {[]command{&begin{1}, &vouch{blobs: b.names}, again(1, 2, true, shards, now), &drop{1, b.names, true}}, 2, shards},
		"a move after a drop":               {[]command{&begin{1}, &drop{1, b.names, true}, again(1, 2, true, shards, now)}, 0, holdings{}},
		"a move to a weaker pack":           {[]command{again(0, 2, true, holdings{0, 3}, now)}, 1, holdings{3, 0}},
		"a report of a former life":         {[]command{&report{lives: lives{1, 1, 2}}, filled}, 1, holdings{3, 3}},
		"a pack in a former life":           {[]command{&report{lives: lives{2, 2, 1}}, again(0, 2, false, holdings{7, 0}, now)}, 2, holdings{4, 0}},
		"a report of stand-ins that have served": {
			[]command{filled, &report{lives: lives{1, 1, 2}}, &report{now, []finding{{id: id, has: holdings{3, 0}}}}}, 1, holdings{0, 3},
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := &world{t: t, state: kv.NewOverlay(nil)}
			for _, c := range append([]command{first}, test.commands...) {
				w.append(encodeCommand(c))
			}
			w.checkTotals()
			l, _ := openCatalogue(w.state).locate(b.names[0])
			want(t, "the pack", l.pack[19], test.pack)
			want(t, "its holdings", l.in.held, test.held)
		})
	}
}
