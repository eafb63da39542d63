package volume

import (
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

func TestAStrongReadByPathSeesWhatAMountHasOnlyAnswered(t *testing.T) {
	inEachMode(t, func(w *world, n, other *node) {
		other.makeDir("d")
		other.create("d/f", "ahead")
		_, _, err := n.get("/d/f", "", eventually)
		w.wantErr(err, meta.ErrNotFound)
		own := other.wantAt("/d/f", "ahead", anyState)
		_, _, err = n.get("/d/f", "", after(own.Replicas))
		w.wantErr(err, bypath.ErrBehind)

		if served := n.wantAt("/d/f", "ahead", strongly...); served.Replicas[0].Age != 0 {
			t.Errorf("served %+v", served)
		}
		n.wantAt("/d/f", "ahead", after(own.Replicas)...)
	})
}

func TestAReadByPathServesTheFirstDemandThatItCan(t *testing.T) {
	inEachMode(t, func(w *world, n, other *node) {
		other.writes(put("/f", "old"))
		n.wantAt("/f", "old", strongly...)
		n.leave()
		fresh := after(other.writes(put("/f", "new")).Replicas)[0]
		time.Sleep(time.Minute)
		w.atOnce(func() {
			served := n.wantAt("/f", "old", strongly[0], fresh, bypath.Demand{MaxAge: time.Minute}, bypath.Demand{MaxAge: 2 * time.Minute}, anyState)
			if age := served.Replicas[0].Age; served.Met != 3 || age <= time.Minute || age > 2*time.Minute {
				t.Errorf("served %+v", served)
			}
			_, served, err := n.get("/f", "", []bypath.Demand{fresh})
			if w.wantErr(err, bypath.ErrBehind); len(served.Replicas) != 1 {
				t.Errorf("served %+v", served)
			}
		})
		_, _, err := n.get("/f", "", strongly)
		w.wantErr(err, ErrTimeout)

		n.comeHome()
		n.wantAt("/f", "new", fresh)
		_, err = n.Paths().Probe(ctx, "/f", false)
		w.check(err)
		n.wantAt("/f", "new", bypath.Demand{MaxAge: time.Second})
	})
}

func TestAWatchTellsPathsAsTheyWere(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		start := a.cursor()
		a.writes(put("/d/e/f", "1"), add("/d/e/f", "2"), move("/d", "/c"), remove("/c/e/f"), remove("/c/e"),
			put("/x/g", "g"), move("/x", "/c/x"), put("/c/x/g", "h"), move("/c/x/g", "/y/g"))
		middle := b.wantEvents("/", start,
			"+/d", "+/d/e", "+/d/e/f", "~/d/e/f", "/d>/c", "-/c/e/f", "-/c/e", "+/x/g", "/x>/c/x", "~/c/x/g", "/c/x/g>/y/g")
		a.wantEvents("/y", start, "/c/x/g>/y/g")
		a.wantEvents("/d/e", start, "+/d/e", "+/d/e/f", "~/d/e/f", "/d>/c")

		b.leave()
		inner := a.found("c/inner")
		a.writes(put("/c/inner/f", ""), remove("/c/inner/f"))
		end := a.wantEvents("/", middle, "+/c/inner", "+/c/inner/f", "-/c/inner/f")
		if cursor := b.wantEvents("/", end); !slices.Equal(cursor, end) {
			t.Error("a node that is behind has moved the cursor")
		}
		b.comeHome()
		w.check(a.Seal(ctx, inner, nil))
		end = b.wantEvents("/", end)
		a.dissolve(inner)
		b.wantEvents("/", end, "-/c/inner")
		_, _, err := b.events("/", middle)
		w.wantErr(err, bypath.ErrOldCursor)
		_, _, err = b.events("/", []byte("junk"))
		w.wantErr(err, bypath.ErrBadCursor)
	})
}

func TestAWatchOutlastsAFailoverUnlessItToldOfWhatWasLost(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		a.writes(put("/kept", ""))
		base, before := w.base(ident.Top), b.cursor()
		a.writes(put("/lost", ""))
		beyond := b.cursor()
		w.failOver(ident.Top, base)
		b.writes(put("/new", ""))
		a.wantEvents("/", before, "+/new")
		_, _, err := a.events("/", beyond)
		w.wantErr(err, bypath.ErrOldCursor)
	})
}

func TestAWatchWakesForACommitAndProposesNothing(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		time.Sleep(3 * idleAfter)
		cursor, commands, told := b.cursor(), w.commands(), make(chan []bypath.Event)
		go func() {
			events, _, _ := b.Paths().Watch(ctx, "/x", cursor)
			told <- events
		}()
		if time.Sleep(idleAfter); w.commands() != commands {
			t.Errorf("%d commands while idle", w.commands()-commands)
		}
		a.writes(put("/x/f", ""))
		if events := <-told; !slices.Equal(events, []bypath.Event{{Change: bypath.Created, Path: "/x/f"}}) {
			t.Errorf("told %v", events)
		}
	})
}
