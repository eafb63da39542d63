package replication

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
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

// waitInsteadOf is wait for one who could not read the local copy, with localErr.
func (f *flight) waitInsteadOf(ctx context.Context, localErr error) error {
	err := f.wait(ctx)
	if errors.Is(err, ErrLost) && !absent(localErr) {
		return localErr // the copy here may be good, once it can be read
	}
	return err
}

type flights struct {
	mu     sync.Mutex
	byBlob map[chunk.Hash]*flight
}

// fetch returns a flight for each of up to maxRequestHashes blobs. Those that
// it has to start travel together, and are stored for the given reason.
func (s *Service) fetch(in ident.Container, why blobstore.Reason, blobs ...chunk.Hash) []*flight {
	return s.fetchFrom(0, in, why, blobs...)
}

// fetchFrom is fetch that asks a certain node first.
func (s *Service) fetchFrom(from ident.Node, in ident.Container, why blobstore.Reason, blobs ...chunk.Hash) []*flight {
	all := make([]*flight, len(blobs))
	h := &hunt{s: s, from: from, in: in, why: why, wanted: map[chunk.Hash]*flight{}}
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
	s        *Service
	from     ident.Node      // asked first, if set
	in       ident.Container // whose holders are asked next
	why      blobstore.Reason
	order    []chunk.Hash
	wanted   map[chunk.Hash]*flight
	moved    moment
	findable []ident.Node // those that are worth remembering as a find
}

func (h *hunt) run() {
	nodes, members := h.s.config.Nodes(), h.s.members(h.in)
	h.findable = slices.DeleteFunc(slices.Clone(nodes.Core), members.holds)
	// A flight may have landed between the caller's miss and this one's start.
	h.searchStore()
	heard := h.searchPeers(h.s.sources(h.from, h.in, members, nodes))
	// A push may have come since.
	h.searchStore()
	// Any core node may once have held this container, or one that the blob came from.
	verdict := ErrLost
	for _, p := range h.s.remote(slices.Concat(members.Holders, nodes.Core)) {
		if !heard[p] {
			verdict = ErrUnreachable
		}
	}
	if len(nodes.Core) == 0 || h.s.life.Err() != nil {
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
	if slices.Contains(h.findable, a.from.id) {
		h.s.noteFind(h.in, a.from.id)
	}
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
