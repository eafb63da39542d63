package gossip

import (
	"context"
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

var errCut = errors.New("the link is down")

// link is a node's Network.
type link struct{ n *node }

func (l link) Distance(to ident.Node) (rtt time.Duration, up bool) {
	w := l.n.w
	w.with(func() { rtt, up = w.rtt(l.n.Member, w.members[to-1]), !w.cut(l.n.ID, to) })
	return rtt, up
}

func (l link) Call(ctx context.Context, to ident.Node, request []byte, bulk bool) ([]byte, error) {
	w := l.n.w
	if err := l.travel(ctx, to); err != nil {
		return nil, err
	}
	reply, err := w.nodes[to-1].server.serve(l.n.ID, request)
	if err = errors.Join(err, l.travel(ctx, to)); err != nil {
		return nil, err
	}
	w.with(func() { w.watch(call{l.n.ID, to, request, reply, bulk}) })
	return reply, nil
}

func (l link) travel(ctx context.Context, to ident.Node) error {
	rtt, up := l.Distance(to)
	if !up {
		return errCut
	}
	return sleep(ctx, rtt/2)
}

func (l link) Run(ctx context.Context, h Handler) { l.n.server.Run(ctx, h) }

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// noQuorum is a log that takes no proposals.
type noQuorum struct{}

func (noQuorum) Propose([]byte)                 {}
func (noQuorum) LeaderChanged() <-chan struct{} { return nil }
func (noQuorum) Progress() hc.Progress          { return hc.Progress{} }

// fakeBlobs knows only the size of each op's content. Content that is not small
// takes a second for each MiB.
type fakeBlobs struct {
	w *world

	// These are guarded by world.mu.
	digest     uint64
	reconciled map[ident.Node]uint64 // the last digest given for each peer
}

func (b *fakeBlobs) size(op meta.OpID) (bytes int64) {
	b.w.with(func() { bytes = b.w.content[op] })
	return bytes
}

func (b *fakeBlobs) Pack(ops []meta.OpID, maxBytes int) ([]byte, error) {
	var total int64
	for _, op := range ops {
		if bytes := b.size(op); bytes <= smallContentBytes {
			total += bytes
		}
	}
	return make([]byte, min(int(total), maxBytes)), nil
}

func (b *fakeBlobs) Carry(ctx context.Context, _ ident.Node, ops []meta.OpID, parcel []byte, budget int64) (int, error) {
	inline := int64(len(parcel))
	for i, op := range ops {
		bytes := b.size(op)
		if bytes <= min(inline, smallContentBytes) {
			inline -= bytes
			continue
		}
		if budget -= bytes; budget < 0 {
			return i, replication.ErrOverBudget
		}
		if err := sleep(ctx, time.Duration(bytes)*time.Second>>20); err != nil {
			return i, err
		}
	}
	return len(ops), nil
}

func (b *fakeBlobs) Digest() (digest uint64) {
	b.w.with(func() { digest = b.digest })
	return digest
}

func (b *fakeBlobs) Reconcile(_ context.Context, peer ident.Node, theirs uint64) (int, error) {
	b.w.with(func() {
		if b.reconciled == nil {
			b.reconciled = map[ident.Node]uint64{}
		}
		b.reconciled[peer] = theirs
	})
	return 0, nil
}

func (*fakeBlobs) Claim(context.Context, meta.OpID, replication.Need) (bool, error) { return true, nil }
func (*fakeBlobs) Sync() error                                                      { return nil }
func (*fakeBlobs) Moved(meta.Ino)                                                   {}

func (*fakeBlobs) Secure(context.Context, []replication.Need, func()) (replication.Receipt, error) {
	return replication.Receipt{}, replication.ErrUnreachable
}
