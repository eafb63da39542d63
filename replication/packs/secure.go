package packs

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	progressInterval = 500 * time.Millisecond
	// longWrite is how long a write takes before collections are asked to leave it alone.
	longWrite = 10 * time.Second

	minRetryPause = 100 * time.Millisecond
	maxRetryPause = 30 * time.Second
)

// Write is blobs that are to be durable.
type Write struct {
	// Collection is the least that the receipt has to be good for. The container must have logged it.
	Collection uint64
	// Settle is for blobs that no op follows. It has Secure wait until the catalogue has them.
	Settle bool
	// Blobs visits them until visit fails. It is called several times.
	Blobs func(visit func(chunk.Hash) error) error
	// Read returns one that the buckets lack, packed as by blobstore.
	Read func(chunk.Hash) ([]byte, error)
	// Progress is called, on the caller's goroutine, as they move.
	Progress func()
}

// Secure returns once every blob is in a durable pack. If this node then proposes an op, and
// that commits in the collection which Secure returns, the catalogue has them all through that
// collection. While the buckets fail it keeps trying, until ctx ends. It returns the errors of
// Blobs and Read.
func (s *Store) Secure(ctx context.Context, w Write) (collection uint64, _ error) {
	h, err := s.head()
	if err == nil && h.collection < w.Collection {
		err = s.commit(ctx, &begin{w.Collection})
	}
	if err != nil {
		return 0, err
	}
	defer s.calls.begin(h.collection)()
	for delay := time.Duration(0); ; {
		p := pass{Write: w, s: s, ctx: ctx, retry: delay > 0}
		switch err := p.run(); {
		case err == nil && !p.again:
			return p.collection, nil
		case err == nil:
		case p.failure == nil || s.life.Err() != nil:
			return 0, err
		default:
			if delay == 0 {
				s.config.Logger.Warn("cannot store content in the buckets; still trying", "cause", err)
			}
			delay = min(max(2*delay, minRetryPause), maxRetryPause)
			if stop := s.rest(ctx, delay); stop != nil {
				return 0, fmt.Errorf("%w: %w", stop, err)
			}
		}
	}
}

// rest pauses, and then waits until the log takes a command, which says that a majority of the
// buckets take writes. To find that out by uploading would cost some packs at each try.
func (s *Store) rest(ctx context.Context, d time.Duration) error {
	for ; ; d = min(2*d, maxRetryPause) {
		if err := wait.For(ctx, d); err != nil {
			return err
		}
		if s.commit(ctx, &vouch{}) == nil || s.life.Err() != nil {
			return nil
		}
	}
}

// pass is one walk through a write's blobs.
type pass struct {
	Write
	s     *Store
	ctx   context.Context
	retry bool

	collection uint64
	again      bool      // it has done something whose outcome only another pass can tell
	parcels    []*parcel // that have yet to be waited for
	unvouched  []chunk.Hash
	failure    error // of an upload
}

func (p *pass) run() error {
	h, err := p.s.head()
	if err != nil {
		return err
	}
	p.collection = h.collection
	err = p.Blobs(p.visit)
	if err == nil && len(p.parcels) > 0 {
		err = wait.For(p.ctx, linger)
	}
	for _, it := range p.parcels { // also after a failure, or the open pack would keep its memory
		p.s.packer.want(it)
	}
	if err != nil {
		return err
	}
	if err := cmp.Or(p.vouch(), p.awaitParcels(0)); err != nil {
		return err
	}
	h, err = p.s.head()
	p.again = p.again || h.collection != p.collection
	return err
}

func (p *pass) visit(blob chunk.Hash) error {
	// A parcel leaves the packer after it has entered the catalogue, so look in this order.
	it := p.s.packer.find(blob)
	var stored, safe bool
	err := p.s.read(func(c *catalogue) {
		l, found := c.locate(blob)
		stored = found && p.s.durable(l.in)
		safe = stored && (!c.sweeping || l.vouched == c.collection)
	})
	if err != nil || safe {
		return cmp.Or(err, p.ctx.Err())
	}
	if stored {
		p.again = true
		if p.unvouched = append(p.unvouched, blob); len(p.unvouched) < maxCommandItems {
			return nil
		}
		return p.vouch()
	}
	if it == nil {
		if it, err = p.pack(blob); err != nil {
			return err
		}
	}
	if !slices.Contains(p.parcels, it) {
		p.parcels = append(p.parcels, it)
	}
	return p.awaitParcels(maxUploads + 1)
}

func (p *pass) pack(blob chunk.Hash) (*parcel, error) {
	packed, err := p.Read(blob)
	if err == nil { // no holder will check it, and the good copy may be dropped on the strength of this one
		_, err = blobstore.Unpack(blob, packed)
	}
	for err == nil {
		it, room := p.s.packer.offer(blob, packed)
		if it != nil {
			return it, nil
		}
		err = p.s.packer.await(p.ctx, room, p.inch)
	}
	return nil, err
}

// inch tells of puts that are under way. After a failure, only one that ends well is progress.
func (p *pass) inch() {
	if !p.retry {
		p.Progress()
	}
}

func (p *pass) awaitParcels(untilLeft int) error {
	for ; len(p.parcels) > untilLeft; p.parcels = p.parcels[1:] {
		it := p.parcels[0]
		p.s.packer.want(it)
		if err := p.s.packer.await(p.ctx, it.done, p.inch); err != nil {
			return err
		}
		if p.failure = it.err; it.err != nil {
			return it.err
		}
		if it.id.collection() < p.collection { // so that the catalogue has refused it, or will
			p.s.packer.forget(it)
			p.again = true
		} else if p.Settle {
			if err := p.s.packer.await(p.ctx, it.settled, p.inch); err != nil {
				return err
			}
			p.again = true
		}
		p.retry = false
		p.Progress()
	}
	return nil
}

func (p *pass) vouch() error {
	if len(p.unvouched) == 0 {
		return nil
	}
	blobs := p.unvouched
	p.unvouched = nil
	if p.failure = p.s.commit(p.ctx, &vouch{p.s.writer(), blobs}); p.failure == nil {
		p.Progress()
	}
	return p.failure
}

// calls are those of Secure that are under way.
type calls struct {
	mu  sync.Mutex
	all []*call // the oldest first
}

type call struct {
	began      time.Time
	collection uint64
}

func (cs *calls) begin(collection uint64) (end func()) {
	c := &call{time.Now(), collection}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.all = append(cs.all, c)
	return func() {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		cs.all = slices.DeleteFunc(cs.all, func(other *call) bool { return other == c })
	}
}

func (s *Store) writer() writer {
	s.calls.mu.Lock()
	defer s.calls.mu.Unlock()
	if all := s.calls.all; len(all) > 0 && time.Since(all[0].began) >= longWrite {
		return writer{s.config.Self, true, all[0].collection}
	}
	return writer{node: s.config.Self}
}
