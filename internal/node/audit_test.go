package node

import (
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/volume"
)

// fsckOvertaken is a check that reads the state, and asks for its blobs only after meanwhile.
func (c *computer) fsckOvertaken(meanwhile func()) (found []string) {
	var first sync.Once
	_, err := c.Check(c.w.t.Context(), "/", func(control.Progress) { first.Do(meanwhile) }, func(f control.Finding) {
		found = append(found, string(f.Kind)+" "+string(f.Path))
	})
	c.w.must(err)
	return found
}

func (c *computer) collectAll() {
	for range 2 { // an open file lets go once it has been asked
		_, err := c.served.Collect(c.w.t.Context(), new(time.Duration))
		c.w.must(err)
	}
}

func TestFsckFindsDamageThatOutlivesTheVersionThatItRead(t *testing.T) {
	simulate(t, func(w *world) {
		a, ctx, content := w.core("a"), w.t.Context(), incompressible("db", 100<<10)
		w.must(a.write("db", content))
		a.commit()
		a.rot(content)
		found := a.fsckOvertaken(func() {
			h, _, err := a.openFile("db", volume.Access{Write: true})
			w.must(err)
			w.must(h.WriteAt(ctx, []byte(incompressible("page", 4<<10)), 2<<20), h.Sync(ctx), h.Release(ctx))
			a.collectAll()
		})
		if !slices.Equal(found, []string{"lost /db"}) {
			t.Fatalf("it found %q", found)
		}
	})
}

func TestFsckFindsNothingInAFileThatIsCutAfreshMeanwhile(t *testing.T) {
	const page, pages = 4 << 10, 320
	simulate(t, func(w *world) {
		a, ctx := w.core("a"), w.t.Context()
		w.must(a.write("db", incompressible("db", pages*page)))
		h, _, err := a.openFile("db", volume.Access{Write: true})
		w.must(err)
		edits := []byte(incompressible("edits", pages*page))
		for at := 0; at < len(edits); at += page {
			w.must(h.WriteAt(ctx, edits[at:][:page-100], int64(at)))
		}
		w.must(h.Sync(ctx), h.Release(ctx))
		found := a.fsckOvertaken(func() {
			time.Sleep(6 * time.Minute)
			a.collectAll()
		})
		if needed := a.neededBytes(); found != nil || needed > pages*page*11/10 {
			t.Fatalf("it found %q, and %d bytes are kept", found, needed)
		}
	})
}

func TestFsckFindsAPackThatIsGoneThoughStillOpen(t *testing.T) {
	underEachPolicy(t, func(v vault) {
		v.b.wipe(packsDir)
		v.a.wantFsck(oddName, "below_policy "+oddName+": damaged on b")
		v.settle()
		v.b.stop()
		v.b.start()
		v.c.stop()
		v.show(v.files, v.b)
	})
}

func TestANodeStaysUntilItsReplacementHasItsShare(t *testing.T) {
	simulate(t, func(w *world) {
		t := w.t
		a, _, _, heir := w.core("a"), w.core("b"), w.core("c"), w.core("heir", atSite("b"))
		w.core("spare")
		w.must(a.createKept("/box", control.Durability{Copies: 2, At: "a,b"}))
		for name := range strings.SplitSeq("12345678", "") { // of which some are b's share
			w.must(a.write("/box/"+name, incompressible(name, 900)))
		}
		a.commit()
		w.settle()
		heir.stop()
		w.settle()
		_, err := a.RemoveNode(t.Context(), "b", false, func(control.Progress) {})
		if err == nil || !strings.Contains(err.Error(), "heir") {
			t.Fatalf("with its replacement down, the removal gave %v", err)
		}
		heir.start()
		time.Sleep(10 * time.Second)
		_, err = a.RemoveNode(t.Context(), "b", false, func(control.Progress) {})
		w.must(err)
		a.wantFsck("/")
	})
}
