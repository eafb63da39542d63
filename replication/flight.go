package replication

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

// flight is the one fetch of a blob, however many wait for it. It asks each
// node once; whether to try again is for each waiter to decide.
type flight struct {
	done chan struct{}
	// moved is when anything last came of the blobs that it travels with.
	moved *moment
	// Once done, either err or a verified copy.
	packed []byte
	err    error
	// storeErr is why the copy is not in the store. It still serves a read.
	storeErr error
}

func (f *flight) wait(ctx context.Context) error {
	select {
	case <-f.done:
		return f.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

type flights struct {
	mu     sync.Mutex
	byBlob map[chunk.Hash]*flight
}

// fetch returns a flight for each of up to maxRequestHashes blobs. Those that
// it has to start travel together, and are stored for the given reason.
func (s *Service) fetch(why blobstore.Reason, blobs ...chunk.Hash) []*flight {
	all := make([]*flight, len(blobs))
	h := &hunt{s: s, why: why, wanted: map[chunk.Hash]*flight{}}
	s.flights.mu.Lock()
	defer s.flights.mu.Unlock()
	for i, blob := range blobs {
		if all[i] = s.flights.byBlob[blob]; all[i] == nil {
			all[i] = &flight{done: make(chan struct{}), moved: &h.moved}
			s.flights.byBlob[blob], h.wanted[blob] = all[i], all[i]
			h.order = append(h.order, blob)
		}
	}
	if len(h.order) > 0 {
		s.spawn(h.run)
	}
	return all
}

// flying returns the flight of a blob, if it has one.
func (s *Service) flying(blob chunk.Hash) *flight {
	s.flights.mu.Lock()
	defer s.flights.mu.Unlock()
	return s.flights.byBlob[blob]
}

// hunt looks for a batch of blobs, at one node after another.
type hunt struct {
	s      *Service
	why    blobstore.Reason
	order  []chunk.Hash
	wanted map[chunk.Hash]*flight
	moved  moment
}

// answer is a blob from a node or, with an error, the end of its stream.
type answer struct {
	from *peer
	packedBlob
	err error
}

func (h *hunt) run() {
	members := h.s.config.Members()
	// A flight may have landed between the caller's miss and this one's start.
	h.searchStore()
	heard := h.searchPeers(h.s.sources(members))
	// A push may have come since.
	h.searchStore()
	verdict := ErrLost
	for _, p := range h.s.remote(members.Holders) {
		if !heard[p] {
			verdict = ErrUnreachable
		}
	}
	if len(members.Holders) == 0 || h.s.life.Err() != nil {
		verdict = ErrUnreachable
	}
	for blob, f := range h.wanted {
		f.err = blobError(blob, verdict)
		h.land(blob)
	}
}

func (h *hunt) searchStore() {
	for blob, f := range h.wanted {
		if h.s.life.Err() != nil {
			return
		}
		if packed, err := h.s.store.Export(blob); err == nil {
			f.packed = packed
			h.land(blob)
		}
	}
}

// searchPeers moves on to the next node when one has said all it has, fails or
// keeps it waiting; a slow one may still deliver first. It returns the nodes
// that answered in full.
func (h *hunt) searchPeers(sources []*peer) map[*peer]bool {
	ctx, cancel := context.WithCancel(h.s.life)
	var asking sync.WaitGroup
	defer asking.Wait()
	defer cancel()
	answers, heard := make(chan answer), map[*peer]bool{}
	var latest *peer // the last asked, while its answer is awaited
	for open := 0; len(h.wanted) > 0 && open+len(sources) > 0; {
		if latest == nil && len(sources) > 0 {
			p, request := sources[0], h.request()
			latest, sources, open = p, sources[1:], open+1
			asking.Go(func() { h.ask(ctx, p, request, answers) })
		}
		patience := h.s.config.Timeout
		if len(sources) > 0 {
			patience = min(latest.patience(), patience/4)
		}
		select {
		case a := <-answers:
			if a.err == nil {
				h.accept(a)
				continue
			}
			heard[a.from], open = errors.Is(a.err, io.EOF), open-1
			if a.from == latest {
				latest = nil
			}
		case <-time.After(patience):
			if h.moved.age() < patience {
				continue
			}
			if len(sources) == 0 {
				return heard
			}
			latest.stalled.note()
			latest = nil
		case <-ctx.Done():
			return heard
		}
	}
	return heard
}

func (h *hunt) request() *blobpb.FetchRequest {
	request := &blobpb.FetchRequest{BytesPerSecond: h.s.config.DownloadBytesPerSecond}
	for _, blob := range h.order {
		if h.wanted[blob] != nil {
			request.Hashes = append(request.Hashes, blob[:])
		}
	}
	return request
}

func (h *hunt) ask(ctx context.Context, p *peer, request *blobpb.FetchRequest, answers chan<- answer) {
	tell := func(a answer) error {
		select {
		case answers <- a:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	blobs := unpacker{ctx: ctx, download: h.s.download, whole: func(blob chunk.Hash, packed []byte) error {
		return tell(answer{from: p, packedBlob: packedBlob{blob, packed}})
	}}
	start := time.Now()
	stream, err := p.client.Fetch(ctx, request)
	for err == nil {
		var delivery *blobpb.Delivery
		if delivery, err = stream.Recv(); err == nil {
			p.delivered(time.Since(start))
			h.moved.note()
			start, err = time.Now(), blobs.add(delivery.GetPieces())
		}
	}
	_ = tell(answer{from: p, err: err}) // unless the hunt is over
}

// accept stores a blob, if it is good and wanted.
func (h *hunt) accept(a answer) {
	f := h.wanted[a.hash]
	if f == nil {
		return
	}
	storeErr := h.s.store.Import(a.hash, a.packed, h.why)
	if storeErr != nil {
		if _, err := blobstore.Unpack(a.hash, a.packed); err != nil {
			h.s.config.Log.Warn("a node sent a bad copy", "node", a.from.id, "blob", a.hash, "error", err)
			return
		}
	}
	f.packed, f.storeErr = a.packed, storeErr
	h.land(a.hash)
	h.s.trimSoon()
}

func (h *hunt) land(blob chunk.Hash) {
	h.s.flights.mu.Lock()
	delete(h.s.flights.byBlob, blob)
	h.s.flights.mu.Unlock()
	close(h.wanted[blob].done)
	delete(h.wanted, blob)
}
