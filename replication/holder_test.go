package replication

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/meta"
)

func (n *node) wantCaughtUp(want bool) {
	n.c.t.Helper()
	if got := n.Service.CaughtUp(); got != want {
		n.c.t.Fatalf("node %d: CaughtUp is %t", n.id, got)
	}
}

func TestAReturningHolderCatchesUp(t *testing.T) {
	simulate(t, 3, 0, func(t *testing.T, _ *cluster, n []*node) {
		before, first, second := mixed("before"), mixed("first"), noise("second", 600, 200)
		n[0].write("/a", before...)
		settle()
		n[2].cutPower()
		n[0].write("/a", slices.Concat(before, first)...)
		n[1].write("/a", second...)
		missed := slices.Concat(first, second)
		wantTraffic(t, n[2].traffic(func() {
			n[2].start()
			n[2].wantCaughtUp(false)
			settle()
		}), size(missed)+int64(len(second))*100)
		n[2].wantCaughtUp(true)
		n[2].wantDurable(blobstore.Held, slices.Concat(before, missed)...)
	})
}

func TestANewHolderStartsFromTheBeginning(t *testing.T) {
	simulate(t, 1, 1, func(_ *testing.T, c *cluster, n []*node) {
		superseded, current := mixed("superseded"), mixed("current")
		n[0].write("/a", superseded...)
		for range 2 { // more than a page of events
			c.top.commit(nil, slices.Repeat([]meta.Change{&meta.Write{Ino: c.inode("/a").Ino, Replaces: true}}, eventsPerPage/2)...)
		}
		n[0].write("/a", current...)
		n[1].wantRead(current[0])
		settle()
		n[1].wantAbsent(superseded...)
		c.setMembers(1, 2)
		n[1].wantCaughtUp(false)
		settle()
		n[1].wantCaughtUp(true)
		n[1].want(blobstore.Held, slices.Concat(superseded, current)...)
	})
}

func TestANewHolderDoesNotWaitARoundTripForEachVersion(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, c *cluster, n []*node) {
		const first = 33 // so many that each recipe has a node of its own
		pieces := noise("a", first+60, 100)
		r := n[0].write("/a", pieces[:first]...)
		for _, piece := range pieces[first:] {
			draft := chunk.NewDraft(n[0], r)
			blob, err := n[0].Put(t.Context(), piece)
			must(t, err)
			must(t, draft.Paste(t.Context(), chunk.Extent{Blob: blob, Length: int64(len(piece))}, draft.Size()))
			r, err = draft.Recipe(t.Context())
			must(t, err)
			c.top.commit(nil, &meta.Write{Ino: c.inode("/a").Ino, Recipe: r, Replaces: true})
		}
		for _, n := range n {
			n.port.delayNanos.Store(int64(60 * time.Millisecond))
		}
		c.setMembers(1, 2)
		settle()
		n[1].wantCaughtUp(true)
		n[1].want(blobstore.Held, pieces...)
	})
}

func TestAHolderDoesNotRaceAPush(t *testing.T) {
	simulate(t, 3, 0, func(t *testing.T, _ *cluster, n []*node) {
		pieces := noise("a", 12, 400*kib)
		n[2].port.delayNanos.Store(int64(3 * time.Millisecond))
		wantTraffic(t, n[2].traffic(func() {
			n[0].write("/a", pieces...)
			settle()
		}), size(pieces))
		n[2].want(blobstore.Held, pieces...)
	})
}

func TestCatchUpGoesPastALostBlob(t *testing.T) {
	simulate(t, 3, 0, func(_ *testing.T, _ *cluster, n []*node) {
		pieces, later := noise("a", 3, kib), []byte("later")
		n[2].halt()
		n[0].write("/a", pieces...)
		n[0].write("/b", later)
		settle() // or a push that is still under way could bring node 3 a good copy
		n[0].rot(pieces[1])
		n[1].rot(pieces[1])
		n[2].start()
		settle()
		n[2].want(blobstore.Held, pieces[0], pieces[2], later)
		n[2].wantCaughtUp(true)
	})
}

func TestCatchUpGoesPastALostRecipeNode(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, c *cluster, n []*node) {
		pieces := noise("a", 100, kib)
		var first []byte
		must(t, n[0].write("/a", pieces...).Blobs(t.Context(), n[0], chunk.Recipe{}, func(blob chunk.Hash, bytes int64) (err error) {
			if bytes == 0 && first == nil {
				first, err = n[0].store.Export(blob)
			}
			return err
		}))
		n[0].rot(first[1:])
		c.setMembers(1, 2)
		settle()
		n[1].wantAbsent(pieces[0])
		n[1].want(blobstore.Held, pieces[50:]...)
	})
}

func TestALostBlobIsLookedForAgain(t *testing.T) {
	simulate(t, 1, 2, func(t *testing.T, c *cluster, n []*node) {
		pieces := noise("a", 2, kib)
		n[0].write("/a", pieces...)
		n[2].wantRead(pieces[0])
		n[2].halt()
		n[0].rot(pieces[0])
		c.setMembers(1, 2)
		settle()
		n[1].wantCaughtUp(true)
		n[1].halt() // it must remember
		n[1].start()
		settle()
		n[1].wantAbsent(pieces[0])

		n[2].start()
		time.Sleep(minLossPause)
		n[1].want(blobstore.Held, pieces...)
		if n[1].halt(); len(n[1].held.losses.spans) > 0 {
			t.Fatal("the loss is not forgotten")
		}
	})
}

func TestLossesAreBounded(t *testing.T) {
	var l losses
	for i := range uint64(2 * maxLosses) {
		l.add(span{meta.Cursor{Index: 2 * i}, meta.Cursor{Index: 2*i + 1}})
	}
	want := span{meta.Cursor{Index: 2 * (maxLosses - 1)}, meta.Cursor{Index: 4*maxLosses - 1}}
	if last := l.spans[len(l.spans)-1]; len(l.spans) != maxLosses || last != want {
		t.Fatalf("%d spans, the last %v", len(l.spans), last)
	}
}

func TestCatchUpComesBackForWhatWasOutOfReach(t *testing.T) {
	simulate(t, 3, 0, func(_ *testing.T, _ *cluster, n []*node) {
		pieces := noise("a", 3, kib)
		n[2].halt()
		n[0].write("/a", pieces...)
		settle() // or a push that is still under way could bring node 3 a good copy
		n[0].rot(pieces[1])
		n[1].halt()
		n[2].start()
		time.Sleep(2 * saveInterval)
		n[2].want(blobstore.Held, pieces[0], pieces[2])
		n[2].wantCaughtUp(false)

		n[2].halt() // the saved cursor must not have passed the gap
		n[2].start()
		settle()
		n[1].start()
		time.Sleep(maxRetryPause)
		n[2].want(blobstore.Held, pieces...)
		n[2].wantCaughtUp(true)
	})
}

func TestAFullHolderCatchesUpWhenThereIsRoom(t *testing.T) {
	simulate(t, 3, 0, func(_ *testing.T, _ *cluster, n []*node) {
		pieces := mixed("a")
		n[2].disk.SetCapacity(mib)
		n[0].write("/a", pieces...)
		settle()
		n[2].wantCaughtUp(false)
		n[2].disk.SetCapacity(1 << 30)
		time.Sleep(maxRetryPause)
		n[2].wantCaughtUp(true)
		n[2].wantDurable(blobstore.Held, pieces...)
	})
}

// powerLosses returns what a power loss would leave at each of the syncs that
// a node makes during a function.
func (n *node) powerLosses(during func()) (restarts []func()) {
	running, lefts := n.disk, make(chan func(), 1024)
	running.OnSync(func() {
		left := running.Crash(nil)
		lefts <- func() {
			n.halt()
			n.disk = left
			n.start()
		}
	})
	during()
	running.OnSync(nil)
	for len(lefts) > 0 {
		restarts = append(restarts, <-lefts)
	}
	if len(restarts) == 0 {
		n.c.t.Fatal("nothing was synced")
	}
	return restarts
}

func TestCatchUpSurvivesAPowerLossAtEverySync(t *testing.T) {
	simulate(t, 1, 1, func(_ *testing.T, c *cluster, n []*node) {
		pieces := noise("a", 40, kib)
		n[0].write("/a", pieces...)
		n[1].wantRead(pieces[:5]...)
		for _, restart := range n[1].powerLosses(func() {
			c.setMembers(1, 2)
			time.Sleep(2 * saveInterval)
		}) {
			restart()
			settle()
			n[1].want(blobstore.Held, pieces...)
		}
	})
}

func TestSavedFilesThatCannotBeRead(t *testing.T) {
	simulate(t, 1, 0, func(t *testing.T, _ *cluster, n []*node) {
		for i, c := range []struct{ file, content, want string }{
			{"1.held", "\x01damaged", ""},
			{"1.held", "\x02", "upgrade"},
			{pinsFile, "\x01damaged", "pin again"},
			{pinsFile, "\x02", "upgrade"},
		} {
			config := n[0].config
			config.Mesh = transport.New(transport.Config{Credentials: credentials[1]})
			config.Disk = disk.Sub(n[0].disk, fmt.Sprint(i))
			must(t, config.Disk.MkdirAll("."))
			must(t, disk.WriteFile(config.Disk, c.file, []byte(c.content)))
			s, err := New(config)
			if err == nil {
				_, err = s.Attach(ident.Top)
			}
			if (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
				t.Errorf("%s holding %q: got error %v, want %q", c.file, c.content, err, c.want)
			}
		}
	})
}
