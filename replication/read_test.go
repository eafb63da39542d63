package replication

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

func extents(pieces [][]byte) (all []chunk.Extent) {
	for _, piece := range pieces {
		all = append(all, chunk.Extent{Blob: chunk.Sum(piece), Length: int64(len(piece))})
	}
	return all
}

func TestManyReadersFetchOneBlobOnce(t *testing.T) {
	simulate(t, 3, 1, func(t *testing.T, _ *cluster, n []*node) {
		pieces := noise("a", 3, 400*kib)
		n[0].write("/a", pieces...)
		wantTraffic(t, n[3].traffic(func() {
			var readers sync.WaitGroup
			for i := range 20 {
				readers.Go(func() {
					page := make([]byte, 4*kib)
					err := n[3].ReadAt(t.Context(), chunk.Sum(pieces[1]), page, int64(i*kib))
					if err != nil || !bytes.HasPrefix(pieces[1][i*kib:], page) {
						t.Errorf("reader %d got wrong bytes, with error %v", i, err)
					}
				})
			}
			readers.Wait()
			settle()
		}), 400*kib)
		if n[3].ReadAt(t.Context(), chunk.Sum(pieces[1]), make([]byte, 2), 400*kib-1) == nil {
			t.Fatal("read past the end of a blob")
		}
	})
}

func TestReadsComeFromTheNearestHolder(t *testing.T) {
	simulate(t, 3, 1, func(t *testing.T, _ *cluster, n []*node) {
		piece := noise("a", 1, 500*kib)[0]
		n[0].write("/a", piece)
		settle()
		for i, delay := range []time.Duration{30, 10, 20} {
			n[i].port.delayNanos.Store(int64(delay * time.Millisecond))
		}
		settle()
		before := n[1].port.sentBytes.Load()
		n[3].wantRead(piece)
		wantTraffic(t, n[1].port.sentBytes.Load()-before, 500*kib)
	})
}

func TestReadsPassOverBadHolders(t *testing.T) {
	pieces := noise("a", 2, 10*kib)
	for name, fault := range map[string]func(*node){
		"dead":   (*node).halt,
		"silent": func(n *node) { n.port.silent.Store(true) },
		"rotten": func(n *node) { n.rot(pieces[0]) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 3, 1, func(t *testing.T, c *cluster, n []*node) {
				n[0].write("/a", pieces...)
				settle()
				likely, _ := n[3].sources(0, c.top.id, c.members(c.top.id), c.roster())
				for _, p := range likely[:2] {
					fault(n[p.id-1])
				}
				start := time.Now()
				n[3].wantRead(pieces...)
				if waited := time.Since(start); waited > 2*minPatience {
					t.Fatalf("the simulated clock had to advance by %v", waited)
				}
			})
		})
	}
}

func TestBadCopiesAreReplaced(t *testing.T) {
	simulate(t, 3, 0, func(_ *testing.T, _ *cluster, n []*node) {
		piece := noise("a", 1, 10*kib)[0]
		n[0].write("/a", piece)
		settle()
		n[0].rot(piece)
		n[1].rot(piece)
		n[0].wantRead(piece) // which asks node 2 first
		settle()
		n[0].want(blobstore.Held, piece)
		n[1].want(blobstore.Held, piece)
	})
}

func TestABlobIsLostOnlyWhenNobodyHasIt(t *testing.T) {
	simulate(t, 3, 1, func(t *testing.T, _ *cluster, n []*node) {
		pieces := noise("a", 2, 10*kib)
		n[0].write("/a", pieces...)
		n[3].wantRead(pieces[0])
		settle()
		for _, holder := range n[:3] {
			holder.rot(pieces[0])
			holder.rot(pieces[1])
		}
		n[0].wantRead(pieces[0]) // from the last node's cache

		wantGet := func(want error) {
			t.Helper()
			_, err := n[0].Get(t.Context(), chunk.Sum(pieces[1]))
			wantError(t, err, want)
		}
		wantGet(ErrLost)
		wantTraffic(t, n[0].traffic(settle), 0) // the attempts at repair die down
		n[3].halt()
		wantGet(ErrLost)
		n[2].halt()
		wantGet(ErrUnreachable)
	})
}

func TestAReadErrorIsNotALoss(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, _ *cluster, n []*node) {
		piece := noise("a", 1, kib)[0]
		n[0].write("/a", piece)
		time.Sleep(2 * saveInterval)
		for _, reader := range n {
			n[0].disk.FailAfter(0, syscall.EIO)
			reader.wantRead(piece)
			if n[0].disk.FailurePending() {
				t.Fatal("the read did not meet the error")
			}
		}
	})
}

func TestAReadWaitsForAHolderToReturn(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, _ *cluster, n []*node) {
		piece := []byte("a")
		n[0].write("/a", piece)
		n[0].cutPower()
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		_, err := n[1].Get(ctx, chunk.Sum(piece))
		wantError(t, err, context.Canceled)

		started := make(chan struct{})
		time.AfterFunc(testTimeout/2, func() {
			n[0].start()
			close(started)
		})
		n[1].wantRead(piece)
		<-started
	})
}

func TestReadsWorkOnAFullDisk(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, _ *cluster, n []*node) {
		pieces := noise("a", 2, 400*kib)
		n[0].write("/a", pieces...)
		n[1].disk.SetCapacity(mib)
		wantTraffic(t, n[1].traffic(func() {
			n[1].Prefetch(extents(pieces))
			settle()
			n[1].wantRead(pieces[0], pieces[0], pieces[0])
		}), 400*kib)
		n[1].wantAbsent(pieces...)
	})
}

func TestPrefetchIsBoundedByTheCache(t *testing.T) {
	simulate(t, 1, 1, func(_ *testing.T, _ *cluster, n []*node) {
		const limit = 4
		pieces := noise("a", 2*limit-1, testCacheBytes/2/limit)
		n[0].write("/a", pieces...)
		for fetched := limit; fetched <= len(pieces); fetched += limit - 1 {
			n[1].Prefetch(extents(pieces))
			settle()
			n[1].want(0, pieces[:fetched]...)
			n[1].wantAbsent(pieces[fetched:]...)
		}
	})
}

func TestReadingAheadPaysOnlyAfterAMiss(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, _ *cluster, n []*node) {
		piece := []byte("a")
		n[0].write("/a", piece)
		for _, reader := range n {
			reader.wantRead(piece)
		}
		if holder, edge := n[0].AheadBytes(), n[1].AheadBytes(); holder != 0 || edge != testCacheBytes/4 {
			t.Fatalf("a holder would read %d bytes ahead, and an edge %d", holder, edge)
		}
		time.Sleep(2 * coldFor)
		if n[1].wantRead(piece); n[1].AheadBytes() != 0 {
			t.Fatal("an edge that has what it reads would read ahead")
		}
	})
}

func TestTheCacheIsBounded(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, _ *cluster, n []*node) {
		edge, pinned, unsent := n[1], noise("pinned", 2, 100*kib), noise("unsent", 2, 100*kib)
		read, written := noise("read", 16, 400*kib), noise("written", 12, 400*kib)
		n[0].write("/pinned", pinned...)
		n[0].write("/read", read...)
		must(t, edge.Pin(t.Context(), "/pinned", nil))
		edge.put(unsent...)
		for _, use := range []func(){func() { edge.wantRead(read...) }, func() { edge.write("/written", written...) }} {
			use()
			settle()
			if cached := edge.store.Usage().CachedBytes; cached > testCacheBytes || cached == 0 {
				t.Fatalf("the cache has %d bytes, and room for %d", cached, testCacheBytes)
			}
		}
		edge.want(blobstore.Pinned, pinned...)
		edge.want(blobstore.Unsent, unsent...)
	})
}

func TestAHolderRefusesBadRequests(t *testing.T) {
	simulate(t, 2, 0, func(t *testing.T, _ *cluster, n []*node) {
		name := chunk.Sum([]byte("a"))
		other, err := n[0].store.Put([]byte("b"), 0)
		must(t, err)
		packed, err := n[0].store.Export(other)
		must(t, err)
		for _, c := range []struct {
			request *blobpb.KeepRequest
			want    codes.Code
		}{
			{&blobpb.KeepRequest{Offered: [][]byte{name[1:]}}, codes.InvalidArgument},
			{&blobpb.KeepRequest{Offered: slices.Repeat([][]byte{name[:]}, maxRequestHashes+1)}, codes.InvalidArgument},
			{&blobpb.KeepRequest{Pieces: []*blobpb.Piece{{Packed: packed}}}, codes.InvalidArgument},
			{&blobpb.KeepRequest{Pieces: []*blobpb.Piece{{Hash: name[:]}}}, codes.DataLoss},
			{&blobpb.KeepRequest{Pieces: []*blobpb.Piece{{Hash: name[:], Packed: packed}}}, codes.DataLoss},
			{&blobpb.KeepRequest{Pieces: []*blobpb.Piece{{Hash: other[:], Packed: packed, RestBytes: 1}}}, codes.InvalidArgument},
			{&blobpb.KeepRequest{Pieces: []*blobpb.Piece{{Hash: other[:], RestBytes: 1 << 31}}}, codes.InvalidArgument},
			{&blobpb.KeepRequest{Pieces: []*blobpb.Piece{{Hash: other[:], RestBytes: 1}, {Hash: other[:], Packed: packed}}}, codes.InvalidArgument},
		} {
			stream, err := n[0].peer(2).client.Keep(t.Context())
			must(t, err)
			must(t, errors.Join(stream.Send(c.request), stream.CloseSend()))
			if _, err := stream.Recv(); status.Code(err) != c.want {
				t.Errorf("got error %v, want code %v", err, c.want)
			}
		}
		n[1].wantAbsent([]byte("a"), []byte("b"))
	})
}
