package replication

import (
	"errors"
	"math"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

const noBudget = math.MaxInt64

// withEdges runs a test on one voter and two eventual nodes.
func withEdges(t *testing.T, test func(t *testing.T, c *cluster, core, a, b *node)) {
	simulateWith(t, 1, 2, eventual, func(t *testing.T, c *cluster, n []*node) { test(t, c, n[0], n[1], n[2]) })
}

func eventual(c *Config) { c.Eventual = true }

// issue does for an op of the node's own what a pool does.
func (n *node) issue(seq uint64, need Need) meta.OpID {
	op := meta.OpID{Origin: n.id, Seq: seq}
	_, err := n.Claim(n.c.t.Context(), op, need)
	must(n.c.t, errors.Join(err, n.Sync()))
	return op
}

func (n *node) issueNew(seq uint64, pieces ...[]byte) meta.OpID {
	return n.issue(seq, Need{Recipe: n.put(pieces...)})
}

// pass commits an op of some other origin than the first node, to no effect.
func (l *log) pass(op meta.OpID) {
	l.apply(meta.Command{Origin: op.Origin, Ops: []meta.Op{{Seq: op.Seq, Time: time.Now(), Change: &meta.Abandon{}}}})
	if origin, err := (meta.Tree{Reader: l.state}).Origin(op.Origin); origin.Seq != op.Seq || err != nil {
		l.t.Fatalf("op %s was not applied: %v", op, err)
	}
}

func (n *node) wantCarried(from *node, ops []meta.OpID, parcel []byte, budgetBytes int64, want int, wantErr error) {
	t := n.c.t
	t.Helper()
	if got, err := n.Carry(t.Context(), from.id, ops, parcel, budgetBytes); got != want || !errors.Is(err, wantErr) {
		t.Fatalf("carried %d ops with error %v, want %d with %v", got, err, want, wantErr)
	}
}

// flush pushes out of the cache all that can go.
func (n *node) flush() {
	for _, piece := range noise(time.Now().String(), 6, mib) {
		_, err := n.store.Put(piece, 0)
		must(n.c.t, err)
	}
	n.trimSoon()
	settle()
}

func TestACarrierCommitsWithoutTheOrigin(t *testing.T) {
	withEdges(t, func(t *testing.T, c *cluster, core, a, b *node) {
		core.halt()
		pieces := mixed("a")
		need := Need{Recipe: a.put(pieces...)}
		op := a.issue(1, need)
		b.wantCarried(a, []meta.OpID{op}, nil, noBudget, 1, nil)
		a.halt()
		b.cutPower()
		b.start()
		must(t, b.ReleaseUnsent())
		b.want(blobstore.Claimed, pieces...)

		core.start()
		_, err := b.Secure(t.Context(), []Need{need}, nil)
		must(t, err)
		core.want(blobstore.Held, pieces...)
		c.top.pass(op)
		settle()
		b.want(0, pieces...)
	})
}

func TestASharedBlobStaysUntilItsLastOpCommits(t *testing.T) {
	withEdges(t, func(t *testing.T, c *cluster, core, a, b *node) {
		p := noise("a", 2, kib)
		shared, once := p[0], p[1]
		committed := core.write("/f", shared)
		first, second := a.issueNew(1, shared, once), a.issueNew(2, shared)
		foreign := b.issueNew(1, shared)
		a.wantCarried(b, []meta.OpID{foreign}, nil, 0, 1, nil)
		for _, op := range []meta.OpID{first, second, foreign} {
			a.Sent(t.Context(), []Need{{Recipe: committed}})
			_, err := a.Evict(t.Context(), "/f")
			must(t, err)
			a.want(blobstore.Claimed, shared)
			c.top.pass(op)
			settle()
			a.want(0, once)
		}
		a.want(0, shared)
	})
}

func TestClaimedBlobsOutlastRestartsAndAFullCache(t *testing.T) {
	withEdge(t, func(t *testing.T, _ *cluster, core, edge *node) {
		pieces := noise("more than the cache", 5, mib)
		edge.wantCarried(core, []meta.OpID{core.issueNew(1, pieces[:2]...)}, nil, noBudget, 1, nil)
		core.halt()
		edge.issueNew(1, pieces[2:]...)
		edge.cutPower()
		edge.start()
		must(t, edge.ReleaseUnsent())
		edge.flush()
		edge.want(blobstore.Claimed, pieces...)
	})
}

func TestAnAbandonedOpLeavesItsBlobsUnsent(t *testing.T) {
	withEdge(t, func(t *testing.T, c *cluster, _, edge *node) {
		p := noise("a", 3, kib)
		need := Need{Recipe: edge.put(p[0], p[1])}
		op := edge.issue(1, need)
		edge.rot(p[0])
		_, err := edge.Secure(t.Context(), []Need{need}, nil)
		wantError(t, err, ErrLost)
		c.top.pass(op)
		settle()
		edge.want(blobstore.Unsent, p[1])
		c.top.pass(edge.issueNew(2, p[2]))
		settle()
		edge.want(0, p[2])
	})
}

func TestClaimsEndWithoutACommitOnlyWithTheirContainer(t *testing.T) {
	withEdges(t, func(t *testing.T, c *cluster, core, a, b *node) {
		p := noise("a", 3, kib)
		ops := []meta.OpID{a.issueNew(1, p[0]), a.issueNew(2, p[1]), a.issueNew(3, p[2])}
		c.top.pass(ops[0])
		core.wantCarried(a, ops[1:], nil, noBudget, 2, nil)
		c.top.pass(ops[1])
		settle()
		core.want(blobstore.Held, p[1])
		core.want(blobstore.Claimed, p[2])

		b.wantCarried(a, ops[2:], nil, noBudget, 1, nil)
		must(t, b.Detach(c.top.id))
		b.want(0, p[2])
	})
}

func TestOldContentThatTheOriginLacksIsNotCarried(t *testing.T) {
	withEdges(t, func(t *testing.T, _ *cluster, core, a, b *node) {
		old, added := mixed("old"), noise("added", 1, kib)[0]
		base := core.write("/f", old...)
		draft := chunk.NewDraft(a, base)
		blob, err := a.Put(t.Context(), added)
		must(t, err)
		must(t, draft.Paste(t.Context(), chunk.Extent{Blob: blob, Length: kib}, draft.Size()))
		r, err := draft.Recipe(t.Context())
		must(t, err)
		core.halt()
		// The second is a copy, so it has no Old to go by.
		ops := []meta.OpID{a.issue(1, Need{Recipe: r, Old: base}), a.issue(2, Need{Recipe: r})}
		b.wantCarried(a, ops, nil, noBudget, 2, nil)
		b.wantDurable(blobstore.Claimed, added)
		b.wantAbsent(old...)

		a.halt()
		core.start()
		_, err = b.Secure(t.Context(), []Need{{Recipe: r, Old: base}, {Recipe: r}}, nil)
		must(t, err)
	})
}

func TestSmallBlobsTravelInTheParcel(t *testing.T) {
	withEdges(t, func(t *testing.T, _ *cluster, core, a, b *node) {
		core.halt()
		small, large := noise("small", 3, kib), noise("large", 1, 2*maxInlineBytes)
		ops := []meta.OpID{a.issueNew(1, small[0]), a.issueNew(2, small[1]), a.issueNew(3, small[2]), a.issueNew(4, large...)}
		for maxBytes := 0; maxBytes < 5*kib; maxBytes += 37 {
			if parcel, err := a.Pack(ops, maxBytes); len(parcel) > maxBytes || err != nil {
				t.Fatalf("a parcel of at most %d bytes has %d, with error %v", maxBytes, len(parcel), err)
			}
		}
		parcel, err := a.Pack(ops, mib)
		must(t, err)
		a.halt()
		b.wantCarried(a, ops[1:], parcel, noBudget, 2, ErrUnreachable)
		b.wantDurable(blobstore.Claimed, small[1:]...)
		b.wantAbsent(small[0])

		edit := func(change func(*blobpb.Parcel)) []byte {
			p := new(blobpb.Parcel)
			must(t, proto.Unmarshal(parcel, p))
			change(p)
			edited, err := proto.Marshal(p)
			must(t, err)
			return edited
		}
		b.wantCarried(a, ops[:1], parcel[:100], noBudget, 0, codec.ErrMalformed)
		b.wantCarried(a, ops[:1], edit(func(p *blobpb.Parcel) { p.Loads[0].Items[0].Hash = nil }), noBudget, 0, codec.ErrMalformed)
		_, err = b.Carry(t.Context(), a.id, ops[:1], edit(func(p *blobpb.Parcel) { p.Format++ }), noBudget)
		wantAdvice(t, err, "upgrade")
		rotten := edit(func(p *blobpb.Parcel) { p.Loads[0].Items[0].Packed[50]++ })
		b.wantCarried(a, ops[:1], rotten, noBudget, 0, ErrUnreachable)
		b.wantAbsent(small[0])
		a.start()
		settle()
		b.wantCarried(a, ops, rotten, noBudget, 4, nil)
		b.want(blobstore.Claimed, append(small, large...)...)
	})
}

func TestCarryingIsBounded(t *testing.T) {
	withEdges(t, func(_ *testing.T, c *cluster, _, a, b *node) {
		b.restart(func(c *Config) { c.CarryBytes = 300 * kib })
		p := noise("a", 4, 100*kib)
		ops := []meta.OpID{a.issueNew(1, p[0]), a.issueNew(2, p[1]), a.issueNew(3, p[2]), a.issueNew(4, p[3])}
		b.issueNew(1, mixed("its own do not count")...)
		b.wantCarried(a, ops, nil, 250*kib, 2, ErrOverBudget)
		b.wantAbsent(p[2:]...)
		b.wantCarried(a, ops, nil, noBudget, 3, ErrOverBudget)
		b.wantAbsent(p[3])
		c.top.pass(ops[0])
		settle()
		b.wantCarried(a, ops[3:], nil, 100*kib, 1, nil)
	})
}

func TestAListGoesOnWhereTheParcelEnds(t *testing.T) {
	withEdges(t, func(t *testing.T, _ *cluster, _, a, b *node) {
		pieces := noise("a", 60, 16)
		ops := []meta.OpID{a.issueNew(1, pieces[:1]...), a.issueNew(2, pieces[1:]...), {Origin: a.id, Seq: 3}}
		parcel, err := a.Pack(ops, kib)
		must(t, err)
		b.wantCarried(a, ops, parcel, noBudget, 3, nil)
		b.want(blobstore.Claimed, pieces...)
	})
}

func TestAnOpIsNotCarriedWithoutABlobThatItsPeerHasLost(t *testing.T) {
	withEdges(t, func(t *testing.T, _ *cluster, _, a, b *node) {
		p := noise("a", 3, kib)
		ops := []meta.OpID{a.issueNew(1, p[0]), a.issueNew(2, p[1]), a.issueNew(3, p[2])}
		a.rot(p[1])
		parcel, err := a.Pack(ops, mib)
		must(t, err)
		b.wantCarried(a, ops, parcel, noBudget, 1, ErrLost)
	})
}
