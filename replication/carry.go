package replication

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

// Carry makes the new blobs of the first n ops durable on this node, and keeps them
// until those commit. The ops must be in the pool of the node that they come from,
// and parcel is its Pack of them, or nil.
//
// If n is short, the error says why. It is ErrOverBudget before an op that would take
// what has to be fetched past budgetBytes, or all that is carried past Config.CarryBytes.
// What has arrived of a later op stays, so that another call goes on from there.
func (c *Container) Carry(ctx context.Context, from ident.Node, ops []meta.OpID, parcel []byte, budgetBytes int64) (n int, err error) {
	if len(ops) == 0 {
		return 0, nil
	}
	defer c.pinned.woken.Raise() // the ops may have committed already
	k := carriage{c: c, from: from, ops: ops, budgetBytes: budgetBytes}
	if len(parcel) > 0 {
		p := new(blobpb.Parcel)
		if proto.Unmarshal(parcel, p) != nil {
			return 0, fmt.Errorf("a parcel of blobs: %w", codec.ErrMalformed)
		}
		err = k.unload(ctx, p)
	}
	for err == nil && len(k.ops) > 0 {
		var p *blobpb.Parcel
		if p, err = c.s.peer(from).list(ctx, c.id, k.ops, k.after); err == nil {
			if err = k.unload(ctx, p); err == nil && !k.advanced {
				err = fmt.Errorf("node %d listed the blobs of other ops: %w", from, codec.ErrMalformed)
			}
		}
	}
	if err := c.s.store.Sync(); err != nil {
		return 0, err
	}
	return len(ops) - len(k.ops), err
}

// carriage is one call of Carry.
type carriage struct {
	c           *Container
	from        ident.Node
	budgetBytes int64

	ops      []meta.OpID // those that are not done
	after    chunk.Hash  // how far the first is
	advanced bool        // by the last parcel
}

// unload takes in the loads of a parcel that are of the next ops. It passes over the
// others, since the caller may have had some ops from elsewhere since it was packed.
func (k *carriage) unload(ctx context.Context, p *blobpb.Parcel) error {
	if err := checkParcel(p); err != nil {
		return err
	}
	var due []*blobpb.Load
	for _, load := range p.GetLoads() {
		if len(due) < len(k.ops) && parseOp(load.GetOp()) == k.ops[len(due)] {
			due = append(due, load)
		}
	}
	due, refusal := k.afford(due)
	failure := k.gather(ctx, due)
	k.advanced = false
	for _, load := range due {
		var last chunk.Hash
		for _, item := range load.GetItems() {
			last = chunk.Hash(item.GetHash())
			if found, err := k.c.s.store.Claim(claimOf(k.c.id, k.ops[0]), last); !found || err != nil {
				return cmp.Or(err, failure, blobError(last, ErrUnreachable))
			}
		}
		if p.GetCut() && load == p.GetLoads()[len(p.GetLoads())-1] {
			k.advanced, k.after = string(last[:]) > string(k.after[:]), last
		} else {
			k.advanced, k.after, k.ops = true, chunk.Hash{}, k.ops[1:]
		}
	}
	return refusal
}

// afford returns the first loads, as many as the bounds allow, and charges for them.
func (k *carriage) afford(loads []*blobpb.Load) ([]*blobpb.Load, error) {
	s := k.c.s
	roomBytes := max(s.config.CarryBytes-s.carriedBytes(), 0)
	for i, load := range loads {
		op, fetchBytes := parseOp(load.GetOp()), int64(0)
		for _, item := range load.GetItems() {
			blob := chunk.Hash(item.GetHash())
			claimed, err := s.store.HasClaim(claimOf(k.c.id, op), blob)
			found, statErr := s.has(blob)
			if err := cmp.Or(err, statErr); err != nil {
				return loads[:i], err
			}
			if !claimed {
				roomBytes -= item.GetBytes()
			}
			if !found && len(item.GetPacked()) == 0 {
				fetchBytes += item.GetBytes()
			}
		}
		if roomBytes < 0 || fetchBytes > max(k.budgetBytes, 0) {
			return loads[:i], fmt.Errorf("op %s: %w", op, ErrOverBudget)
		}
		k.budgetBytes -= fetchBytes
	}
	return loads, nil
}

// gather claims each blob as it comes, since the cache may be smaller than the loads.
func (k *carriage) gather(ctx context.Context, loads []*blobpb.Load) error {
	s := k.c.s
	g := s.gather(ctx, 0, nil)
	g.from = k.from
	g.mark = func(w want) (bool, error) { return s.store.Claim(claimOf(w.in, w.op), w.blob) }
	for _, load := range loads {
		for _, item := range load.GetItems() {
			w := want{in: k.c.id, blob: chunk.Hash(item.GetHash()), bytes: item.GetBytes(), op: parseOp(load.GetOp())}
			if g.note(k.unpack(ctx, item)) != nil || g.add(w) != nil {
				return g.wait()
			}
		}
	}
	return g.wait()
}

// unpack stores a blob that came inline. A bad one is fetched like any other.
func (k *carriage) unpack(ctx context.Context, item *blobpb.Item) error {
	s, blob, packed := k.c.s, chunk.Hash(item.GetHash()), item.GetPacked()
	if len(packed) == 0 {
		return nil
	}
	if err := s.download.wait(ctx, len(packed)); err != nil {
		return err
	}
	err := s.store.Import(blob, packed, 0)
	if errors.Is(err, blobstore.ErrCorrupt) {
		s.config.Log.Warn("a node sent a bad copy", "node", k.from, "blob", blob, "cause", err)
		return nil
	}
	return err
}
