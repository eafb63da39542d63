package replication

import (
	"cmp"
	"errors"
	"io"
	"maps"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

const (
	// maxKeeps is how many calls of Keep a holder shares among its writers. What
	// they send waits in its memory whether or not it reads, so they must hold back.
	maxKeeps = 32
	// reportInterval is how often a long Keep says that it is getting on.
	reportInterval = 200 * time.Millisecond
)

// writers are the nodes that are pushing blobs to this one.
type writers struct {
	mu   sync.Mutex
	last map[ident.Node]time.Time
}

// share notes a writer, and returns how many calls it may have under way.
func (w *writers) share(node ident.Node) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.last[node] = time.Now()
	maps.DeleteFunc(w.last, func(_ ident.Node, at time.Time) bool { return time.Since(at) > forgetShareAfter })
	return max(maxKeeps/len(w.last), 1)
}

// keeping is one call of Keep.
type keeping struct {
	s        *Service
	stream   grpc.BidiStreamingServer[blobpb.KeepRequest, blobpb.KeepReply]
	reported time.Time
	vouched  int // blobs that the receipt will cover
	// collection is read before any blob is held, so that it is true of them all.
	collection uint64
}

func (v server) Keep(stream grpc.BidiStreamingServer[blobpb.KeepRequest, blobpb.KeepReply]) error {
	v.s.lastWrite.note()
	k := keeping{s: v.s, stream: stream, reported: time.Now()}
	request, err := stream.Recv()
	if err != nil {
		return err
	}
	if err := v.s.Learn(request.GetCollection()); err != nil {
		return storeStatus(err)
	}
	k.collection = v.s.Collection()
	missing, err := sift(request.GetOffered(), k.claim)
	if err != nil {
		return err
	}
	blobs := unpacker{ctx: stream.Context(), download: v.s.download, whole: k.store}
	for err == nil {
		if err := cmp.Or(blobs.add(request.GetPieces()), k.report()); err != nil {
			return err
		}
		request, err = stream.Recv()
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	if blobs.begun != nil {
		return status.Error(codes.InvalidArgument, "the request ends inside a blob")
	}
	// A blob that was here already may have been only cached, or unsynced. But
	// a reply that vouches for nothing need not wait for the disk.
	if k.vouched > 0 {
		if err := v.s.store.Sync(); err != nil {
			return storeStatus(err)
		}
	}
	return k.reply(missing)
}

// hold holds on to a blob if it is here. It reads the copy, since a good one may be
// dropped on the strength of the receipt.
func (s *Service) hold(blob chunk.Hash) (found bool, err error) {
	if _, unread := s.store.Export(blob); unread == nil {
		found, err = s.store.Mark(blob, blobstore.Held)
	}
	return found, err
}

func (k *keeping) claim(blob chunk.Hash) (bool, error) {
	found, err := k.s.hold(blob)
	if found {
		k.vouched++
	}
	return found, errors.Join(err, k.report())
}

func (k *keeping) store(blob chunk.Hash, packed []byte) error {
	if err := k.s.store.Import(blob, packed, blobstore.Held); err != nil {
		return storeStatus(err)
	}
	k.vouched++
	return nil
}

func (k *keeping) report() error {
	if time.Since(k.reported) < reportInterval {
		return nil
	}
	k.reported = time.Now()
	k.s.slowPush.note()
	return k.reply(nil)
}

func (k *keeping) reply(receipt *blobpb.Missing) error {
	calls := k.s.writers.share(transport.Caller(k.stream.Context()).ID)
	return k.stream.Send(&blobpb.KeepReply{
		Receipt: receipt, Collection: k.collection, MaxCalls: uint32(calls), BytesPerSecond: k.s.download.setting(),
	})
}
