package replication

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// errPassing is why a blob that was fetched only to make a fragment is not in the store.
var errPassing = errors.New("the blob was not to be stored")

// flight is the one fetch of a blob, however many wait for it. It asks each
// node once; whether to try again is for each waiter to decide.
type flight struct {
	done chan struct{}
	// moved is when anything last came of the blobs that it travels with.
	moved *moment
	// Once done, either err or a verified copy.
	packed []byte
	err    error
	data   []byte // packed's own bytes, if they were at hand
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

// bytes returns the blob of a flight that has ended well.
func (f *flight) bytes(blob chunk.Hash) ([]byte, error) {
	if f.data != nil {
		return f.data, nil
	}
	return blobstore.Unpack(blob, f.packed)
}

type flights struct {
	mu     sync.Mutex
	byBlob map[chunk.Hash]*flight
}

// fetch returns a flight for each of up to maxRequestHashes blobs. Those that
// it has to start travel together, and are stored for the given reason.
func (s *Service) fetch(in ident.Container, why blobstore.Reason, blobs ...chunk.Hash) []*flight {
	return (&hunt{s: s, in: in, why: why}).start(blobs)
}

func (h *hunt) start(blobs []chunk.Hash) []*flight {
	s, all := h.s, make([]*flight, len(blobs))
	h.wanted = map[chunk.Hash]*flight{}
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

// hunt looks for a batch of blobs, in whichever forms they exist.
type hunt struct {
	s        *Service
	from     ident.Node      // asked first, if set
	in       ident.Container // whose holders are asked next
	why      blobstore.Reason
	passing  bool // the blobs are not to be stored, nor to push others out of the cache
	decoders map[chunk.Hash]*erasure.Decoder
	order    []chunk.Hash
	wanted   map[chunk.Hash]*flight
	moved    moment
	findable []ident.Node // those that are worth remembering as a find
}

func (h *hunt) run() {
	// A flight may have landed between the caller's miss and this one's start.
	h.searchStore()
	verdict := h.s.keepers.search(h)
	for blob, f := range h.wanted {
		f.err = blobError(blob, verdict)
		h.land(blob)
	}
}

func (h *hunt) searchNodes() (verdict error) {
	nodes, members := h.s.config.Nodes(), h.s.members(h.in)
	h.findable = slices.DeleteFunc(slices.Clone(nodes.Core), members.holds)
	if !members.Layout.IsZero() {
		h.searchFragments()
	}
	if members.Layout.coded() && h.from == 0 {
		h.searchSites(members.Layout)
	}
	// What is not where the layout says may be with a stand-in, or as an earlier policy left it.
	heard := h.searchPeers(h.s.sources(h.from, h.in, members, nodes))
	// A push may have come since.
	h.searchStore()
	h.searchFragments()
	// Any core node may once have held this container, or one that the blob came from.
	verdict = ErrLost
	for _, p := range h.s.remote(slices.Concat(members.Holders, nodes.Core)) {
		if !heard[p] {
			verdict = ErrUnreachable
		}
	}
	if len(nodes.Core) == 0 || h.s.life.Err() != nil {
		verdict = ErrUnreachable
	}
	return verdict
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

// accept takes a blob or a fragment, if it is good and wanted. It returns the blob
// that it was of.
func (h *hunt) accept(a answer) (blob chunk.Hash) {
	var err error
	if f := h.wanted[a.hash]; f != nil {
		blob, err = a.hash, h.acceptWhole(f, a.packedBlob)
	} else if fragment, unsound := blobstore.Unpack(a.hash, a.packed); unsound != nil {
		err = unsound
	} else if blob, err = h.acceptFragment(fragment); errors.Is(err, erasure.ErrMalformed) {
		return a.hash // it is a whole one that another node sent first
	}
	if err != nil {
		h.s.config.Log.Warn("a node sent a bad copy", "node", a.from.id, "blob", a.hash, "cause", err)
	} else if slices.Contains(h.findable, a.from.id) {
		h.s.noteFind(h.in, a.from.id)
	}
	return blob
}

func (h *hunt) acceptWhole(f *flight, b packedBlob) (err error) {
	storeErr := errPassing
	if !h.passing {
		storeErr = h.s.store.Import(b.hash, b.packed, h.why)
		h.s.trimSoon()
	}
	if storeErr != nil {
		if f.data, err = blobstore.Unpack(b.hash, b.packed); err != nil {
			f.data = nil
			return err
		}
	}
	f.packed, f.storeErr = b.packed, storeErr
	h.land(b.hash)
	return nil
}

func (h *hunt) land(blob chunk.Hash) {
	h.s.flights.mu.Lock()
	delete(h.s.flights.byBlob, blob)
	h.s.flights.mu.Unlock()
	close(h.wanted[blob].done)
	delete(h.wanted, blob)
	delete(h.decoders, blob)
}
