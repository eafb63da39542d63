package volume

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

func TestBlobsTravelSideBySideAndOpsCommitInOrder(t *testing.T) {
	inWorld(t, func(w *world) {
		n := w.add()
		uploads := make(chan chan struct{}, 2)
		n.set(func() { n.uploads = uploads })
		for _, name := range []string{"a", "b"} {
			n.create(name, name)
			time.Sleep(2 * syncDelay)
		}
		if len(uploads) != 2 {
			t.Fatalf("%d uploads are under way, want both", len(uploads))
		}
		first, second := <-uploads, <-uploads
		close(second)
		time.Sleep(3 * resendDelay)
		if got := n.Backlog().Ops; got != 4 || len(uploads) > 0 {
			t.Fatalf("%d ops wait for the first upload, and %d uploads began again", got, len(uploads))
		}
		close(first)
		synctest.Wait()
		w.check(n.top.replica.Read(func(tree meta.Tree) error {
			_, err := tree.Resolve("b")
			return err
		}))
	})
}

func TestAnOpCannotRelyOnTheBlobsOfAnAbandonedOne(t *testing.T) {
	inWorld(t, func(w *world) {
		n := w.add()
		n.create("f", "safe")
		w.check(n.Sync(ctx))
		n.rewrite("f", "lost")
		n.rewrite("f", "lost")
		w.blobs.Delete(chunk.Sum([]byte("lost")))
		if err := n.Sync(ctx); !errors.Is(err, meta.ErrAbandoned) {
			t.Fatalf("sync gave %v", err)
		}
		n.want("f", "safe")
	})
}

func TestBlobsAreKeptUntilTheirOpHasCommitted(t *testing.T) {
	inWorld(t, func(w *world) {
		a := w.add()
		a.noRoomForBlobs.Store(true)
		a.create("f", "1")
		released := func() (count int) {
			time.Sleep(2 * retryDelay)
			a.set(func() { count = a.released })
			return count
		}
		if released() != 0 || a.Backlog().Ops == 0 {
			t.Error("recovery would find an op without its blobs")
		}
		a.set(func() { a.cut = true })
		if a.noRoomForBlobs.Store(false); released() != 0 {
			t.Error("they may be evicted although the proposal was lost")
		}
		a.set(func() { a.cut = false })
		if w.check(a.Sync(ctx)); released() != 1 {
			t.Error("the blobs can never be evicted")
		}
	})
}

func TestANewLeaderGetsRecentCommandsWithoutAnotherUpload(t *testing.T) {
	inWorld(t, func(w *world) {
		n := w.add()
		w.check(n.Sync(ctx))
		n.set(func() { n.cut = true })
		n.create("f", "content")
		time.Sleep(2 * syncDelay)
		release := n.holdUploads()
		defer release()
		n.set(func() {
			close(w.elected)
			n.cut, w.elected = false, make(chan struct{})
		})
		if synctest.Wait(); n.Backlog().Ops > 0 {
			t.Errorf("%d ops wait", n.Backlog().Ops)
		}
	})
}
