package replication

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

const (
	// typicalBlobBytes stands in for sizes that a hunt does not know.
	typicalBlobBytes = chunk.MaxBytes / 2
	// raceInterval is how long a site that has won a race is spared another.
	raceInterval = time.Minute
)

// errand is a request to one node for its fragments of some blobs.
type errand struct {
	to      *peer
	blobs   map[chunk.Hash]bool // of which it has yet to bring anything
	started time.Time
	moved   moment
	late    bool // others are asked in its place, though it may still come first
}

// assembly is a hunt among the sites of a coded layout. It asks as many of the nearest as
// it takes, all at once, and one more for each that fails, lacks something or is slow.
// A site that has a copy of a small blob is always among the first, and sends that.
type assembly struct {
	*hunt
	code    erasure.Code
	untried map[chunk.Hash][]*peer // the best first
	errands []*errand
	// quickest is how long the first errand that ended well took.
	quickest time.Duration
}

func (h *hunt) searchSites(l Layout) {
	ctx, cancel := context.WithCancel(h.s.life)
	var asking sync.WaitGroup
	defer asking.Wait()
	defer cancel()
	type news struct {
		of *errand
		answer
	}
	a, reports := &assembly{hunt: h, code: l.Code, untried: h.keepers(l)}, make(chan news)
	run := func(e *errand, hashes [][]byte) {
		tell := func(answer answer) error {
			select {
			case reports <- news{e, answer}:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		request := &blobpb.FetchRequest{Hashes: hashes, FragmentsFirst: true}
		client, done := e.to.clientFor(int64(len(hashes)) * typicalBlobBytes / int64(l.Code.Data))
		defer done()
		_ = tell(answer{from: e.to, err: h.ask(ctx, e.to, client, request, &e.moved, tell)})
	}
	for short := true; len(h.wanted) > 0; {
		if short {
			for e, hashes := range a.dispatch() {
				asking.Go(func() { run(e, hashes) })
			}
		}
		if !slices.ContainsFunc(a.errands, func(e *errand) bool { return !e.late || !a.silent(e) }) {
			return
		}
		select {
		case n := <-reports:
			if short = n.err != nil; short {
				a.end(n.of, n.err)
			} else {
				delete(n.of.blobs, h.accept(n.answer))
			}
		case <-time.After(pollInterval):
			short = false
		case <-ctx.Done():
			return
		}
		short = len(h.wanted) > 0 && a.hedge() || short
	}
	for _, e := range a.errands {
		if e.late && len(e.blobs) > 0 {
			e.to.outrun.note()
			e.to.raced.forget()
		}
	}
}

// keepers returns, for each blob, the other nodes that owe a fragment of it and are up.
// The nearest come first, unless they have lately kept a fetch waiting.
func (h *hunt) keepers(l Layout) map[chunk.Hash][]*peer {
	peers := slices.DeleteFunc(h.s.remote(slices.Concat(l.Sites...)), func(p *peer) bool { return !p.up() })
	costs := map[*peer]time.Duration{}
	for _, p := range peers {
		if costs[p] = h.s.config.Mesh.Link(p.id).RTT; min(p.stalled.age(), p.outrun.age()) < shunFor {
			costs[p] += time.Hour
		}
	}
	slices.SortStableFunc(peers, func(a, b *peer) int { return cmp.Compare(costs[a], costs[b]) })
	keepers := map[chunk.Hash][]*peer{}
	for blob := range h.wanted {
		keepers[blob] = slices.DeleteFunc(slices.Clone(peers), func(p *peer) bool {
			_, owed := l.owed(p.id, blob, chunk.MaxBytes)
			return !owed
		})
	}
	return keepers
}

// dispatch adds errands for what the others are not going to bring, and returns their requests.
func (a *assembly) dispatch() map[*errand][][]byte {
	requests, errands := map[*errand][][]byte{}, map[*peer]*errand{}
	running := a.errands
	for _, blob := range a.order {
		if a.wanted[blob] == nil {
			continue
		}
		lacks := a.decoder(blob).Lacks(a.code)
		for _, e := range running {
			if !e.late && e.blobs[blob] {
				lacks--
			}
		}
		for ; lacks > 0 && len(a.untried[blob]) > 0; lacks-- {
			p := a.untried[blob][0]
			if a.untried[blob] = a.untried[blob][1:]; errands[p] == nil {
				errands[p] = &errand{to: p, blobs: map[chunk.Hash]bool{}, started: time.Now()}
				errands[p].moved.note()
				a.errands = append(a.errands, errands[p])
			}
			e := errands[p]
			e.blobs[blob], requests[e] = true, append(requests[e], blob[:])
		}
	}
	return requests
}

func (a *assembly) end(e *errand, err error) {
	if a.quickest == 0 && errors.Is(err, io.EOF) && len(e.blobs) == 0 {
		a.quickest = max(time.Since(e.started), 1)
	}
	a.errands = slices.DeleteFunc(a.errands, func(o *errand) bool { return o == e })
}

func (a *assembly) silent(e *errand) bool {
	return e.moved.age() >= min(e.to.patience(), a.s.config.Timeout/4)
}

// slow reports whether another site is likely to do better than one that is sending. If all
// are slow it is this node's own link, and asking more would only thin that. An errand that
// is alone has none to be measured against, so now and then it is raced to find out.
func (a *assembly) slow(e *errand) bool {
	took, p := time.Since(e.started), e.to
	switch {
	case took <= 2*a.quickest+p.patience():
		return false
	case a.quickest > 0, p.outrun.age() < took:
		return true
	case len(a.errands) > 1 || p.raced.age() < raceInterval:
		return false
	}
	p.raced.note()
	return true
}

// hedge gives up on the errands that are silent or slow, and reports whether there are new ones.
func (a *assembly) hedge() (more bool) {
	for _, e := range a.errands {
		if !e.late && (a.silent(e) || a.slow(e)) {
			e.late, more = true, true
			e.to.stalled.note()
		}
	}
	return more
}

func (h *hunt) decoder(blob chunk.Hash) *erasure.Decoder {
	if h.decoders == nil {
		h.decoders = map[chunk.Hash]*erasure.Decoder{}
	}
	if h.decoders[blob] == nil {
		h.decoders[blob] = &erasure.Decoder{Blob: blob}
	}
	return h.decoders[blob]
}

// searchFragments takes in those that this node has itself.
func (h *hunt) searchFragments() {
	for blob := range h.wanted {
		names, _ := h.s.store.Forms(blob) // others may do instead
		for _, name := range names {
			if data, err := h.s.store.Get(name); err == nil {
				_, _ = h.acceptFragment(data)
			}
		}
	}
}

// acceptFragment lands a blob if this was the last fragment that it needed.
func (h *hunt) acceptFragment(fragment []byte) (blob chunk.Hash, err error) {
	part, err := erasure.Parse(fragment)
	f := h.wanted[part.Blob]
	if err != nil || f == nil {
		return part.Blob, err
	}
	data, done := h.decoder(part.Blob).Add(part)
	if !done {
		return part.Blob, nil
	}
	f.data, f.packed, f.storeErr = data, blobstore.Pack(part.Blob, data), errPassing
	if !h.passing {
		f.storeErr = h.s.store.PutForm(part.Blob, data, erasure.Form{}, h.why)
		h.s.trimSoon()
	}
	h.land(part.Blob)
	return part.Blob, nil
}
