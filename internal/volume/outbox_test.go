package volume

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

func (n *node) restart(on *disktest.Mem) {
	n.stop()
	n.disk = on
	n.start()
}

func (n *node) wantNames(want ...string) {
	n.w.t.Helper()
	if got := n.names(); !slices.Equal(got, want) {
		n.w.t.Errorf("node %d lists %q, want %q", n.id, got, want)
	}
}

func TestALoneNodeAnswersAheadOfTheLog(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.add()
		a.create("first", "1")
		a.set(func() { a.cut = true })
		a.create("f", "content")
		a.want("f", "content")
		if b := a.Backlog(); b.Ops != 4 || b.Bytes != 8 {
			t.Errorf("backlog %+v", b)
		}
		a.set(func() { a.cut = false })
		w.add().want("f", "content")
	})
}

func TestLostAndRepeatedCommandsApplyOnce(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		a.set(func() { a.drop = 2 })
		a.append("f", "-1")
		link := meta.Link{Ino: a.stat("f").Ino, Dir: meta.Root, Name: "g"}
		a.set(func() { a.deaf = true }) // so it sends again what has committed
		time.AfterFunc(5*resendDelay, func() { a.set(func() { a.deaf = false }) })
		_, err := a.Link(ctx, link)
		w.check(errors.Join(err, a.Sync(ctx)))
		b.want("g", "0123456789-1")
	})
}

func TestWithoutAQuorumOneCallWaitsAndTheRestFailAtOnce(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h := a.open("f", Access{Write: true})
		w.check(h.Append(ctx, []byte("-a")))
		w.check(a.top.resign(ctx))
		a.set(func() { a.cut = true })
		start := time.Now()
		_, statErr := a.Stat(ctx, meta.Root)
		_, createErr := a.Create(ctx, meta.Create{Dir: meta.Root, Name: "d", Mode: meta.TypeDir})
		for _, err := range []error{statErr, createErr, h.Flush(ctx), h.Release(ctx)} {
			if !errors.Is(err, ErrTimeout) {
				t.Errorf("got %v", err)
			}
		}
		if _, _, err := a.Space(); err != nil || time.Since(start) > timeout+repeatAfter || !a.Backlog().CutOff {
			t.Errorf("after %v: %v, %+v", time.Since(start), err, a.Backlog())
		}

		b.append("f", "-b")
		a.set(func() { a.cut = false })
		time.Sleep(8 * resendDelay)
		b.want("f", "0123456789-b-a")
		a.wantNames("f")
	})
}

func TestAnOpWhoseBlobsAreLostHoldsUpNoOther(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.add()
		a.create("lost", "rotten")
		a.create("kept", "fine")
		w.blobs.Delete(chunk.Sum([]byte("rotten")))
		if err := a.Sync(ctx); !errors.Is(err, meta.ErrAbandoned) {
			t.Errorf("sync: %v", err)
		}
		a.want("lost", "")
		a.want("kept", "fine")
	})
}

func TestTheOutboxOutlivesItsProcess(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.add()
		a.create("committed", "1")
		w.check(a.Sync(ctx))
		a.create("closed", "2")
		a.restart(a.disk.Clone())
		a.create("later", "3")
		w.check(a.Sync(ctx))
		a.wantNames("committed", "closed", "later")
		a.want("closed", "2")
	})
}

func TestAPowerLossTakesLessThanASecondOfWork(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.add()
		a.wantNames()
		a.set(func() { a.cut = true })
		a.create("f", "1")
		time.Sleep(time.Second)
		a.restart(a.disk.Crash(nil))
		a.set(func() { a.cut = false })
		a.want("f", "1")
	})
}

func TestRecoveryStopsAtAnOpWithoutItsBlobs(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.add()
		a.create("f", "old")
		a.rewrite("f", "never reached the disk")
		a.create("after", "2")
		w.blobs.Delete(chunk.Sum([]byte("never reached the disk")))
		a.restart(a.disk.Clone())
		a.create("later", "3")
		a.restart(a.disk.Clone())
		a.wantNames("f", "later")
		a.want("f", "old")
	})
}

func TestTheOutboxStaysSmall(t *testing.T) {
	inWorld(t, func(w *world) {
		a, value := w.add(), strings.Repeat("v", meta.MaxXattrValueBytes)
		most := 0
		for i := range maxOutboxBytes/len(value) + 8 { // no time passes unless it has to wait
			w.check(a.SetXattr(ctx, meta.SetXattr{Ino: meta.Root, Name: "user.x", Value: fmt.Sprint(i, value[9:])}))
			most = max(most, a.Backlog().Ops*len(value))
		}
		if most < maxOutboxBytes-2*len(value) || most > maxOutboxBytes+2*len(value) {
			t.Fatalf("at most %d bytes were waiting", most)
		}
		for _, name := range []string{"f", "g"} {
			a.create(name, "1")
			w.check(a.Sync(ctx))
		}
		if names, err := outboxOf(a.disk, ident.Top).List("."); err != nil || len(names) != 1 {
			t.Errorf("the journal has the files %q, %v", names, err)
		}
	})
}

func TestAFullDiskRefusesAndLosesNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.add()
		a.create("f", "1")
		h := a.open("f", Access{Write: true})
		a.disk.SetCapacity(0)
		_, createErr := a.Create(ctx, meta.Create{Dir: meta.Root, Name: "d", Mode: meta.TypeDir})
		for _, err := range []error{createErr, h.Append(ctx, []byte("2"))} {
			if !errors.Is(err, syscall.ENOSPC) {
				t.Errorf("got %v", err)
			}
		}
		a.want("f", "1")
		a.disk.SetCapacity(1 << 30)
		w.check(h.Append(ctx, []byte("3")))
		w.check(h.Sync(ctx))
		a.close(h)
		a.want("f", "13")
	})
}

func (n *node) attachTop() error {
	v, err := n.build()
	defer n.db.Close()
	if err == nil {
		_, err = v.Attach(ident.Top)
	}
	return err
}

func TestANewerOutboxIsRefusedUntouched(t *testing.T) {
	n, newer := &node{disk: disktest.New()}, journalMagic+"\x02 who knows what"
	fs := outboxOf(n.disk, ident.Top)
	if err := errors.Join(fs.MkdirAll("."), disk.WriteFile(fs, segmentName(1), []byte(newer))); err != nil {
		t.Fatal(err)
	}
	err := n.attachTop()
	if after, _ := disk.ReadFile(fs, segmentName(1)); err == nil || !strings.Contains(err.Error(), "upgrade") || string(after) != newer {
		t.Errorf("got %v, and the file holds %q", err, after)
	}
}

func TestRotInTheOutboxIsNotTakenForATornWrite(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.add()
		a.create("synced", "1")
		w.check(a.Sync(ctx))
		a.create("later", "2")
		twin := &node{disk: a.disk.Clone()}
		rotten := outboxOf(twin.disk, ident.Top)
		data, err := disk.ReadFile(rotten, segmentName(1))
		w.check(err)
		data[headerBytes+frameBytes]++
		w.check(disk.WriteFile(rotten, segmentName(1), data))
		if err := twin.attachTop(); err == nil || !strings.Contains(err.Error(), "damaged") {
			t.Errorf("got %v", err)
		}
	})
}

func TestACopyOfRemoteContentOutlivesItsProcess(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		a.create("copy", "")
		w.check(a.Sync(ctx))
		to := a.open("copy", Access{Write: true})
		_, err := to.CopyFrom(ctx, a.open("f", Access{}), 0, 0, 10)
		w.check(err)
		a.close(to)
		disk, blob := a.disk.Clone(), chunk.Sum([]byte("0123456789"))
		data, _ := w.blobs.LoadAndDelete(blob) // it is not on this node
		a.set(func() { a.cut = true })
		a.restart(disk)
		w.blobs.Store(blob, data)
		a.set(func() { a.cut = false })
		time.Sleep(term)
		b.want("copy", "0123456789")
	})
}

func TestOnlyAnOutboxWithOpsIsWaiting(t *testing.T) {
	inForest(t, func(w *world, _, b *node) {
		b.create("committed", "1")
		b.create("x/committed", "1")
		w.check(b.Sync(ctx))
		b.set(func() { b.cutFrom[x] = true })
		b.append("x/committed", "2")
		b.stop()
		for _, c := range b.roster.all() {
			w.check(c.outbox.close())
		}
		v, err := b.build()
		w.check(err)
		if waiting := v.Waiting(); !slices.Equal(waiting, []ident.Container{x}) {
			t.Errorf("containers %v are waiting", waiting)
		}
		w.check(b.db.Close())
	})
}
