package replication

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/meta"
)

// begin has the nodes that are up learn of a collection, and every container log it.
func (c *cluster) begin(number uint64) {
	for _, n := range c.nodes {
		if n.stop != nil {
			must(c.t, n.Learn(number))
		}
	}
	for _, id := range c.forest.Containers() {
		c.log(id).apply(meta.Command{Notice: meta.BeginCollection(number)})
	}
}

// order returns the sweep for the latest collection of a node with some work.
func (n *node) order(work ...Work) Sweep {
	return Sweep{
		Number: n.Collection(), Containers: n.c.forest.Containers(), Confirm: func(context.Context) error { return nil }, limit: 7,
		Uncommitted: func(_ context.Context, visit func(Work) error) (err error) {
			for _, w := range work {
				err = errors.Join(err, visit(w))
			}
			return err
		},
	}
}

func (n *node) sweep(work ...Work) Swept {
	n.c.t.Helper()
	swept, err := n.Sweep(n.c.t.Context(), n.order(work...))
	must(n.c.t, err)
	return swept
}

// orphan secures some content that never commits.
func (n *node) orphan(pieces ...[]byte) {
	n.c.t.Helper()
	_, err := n.secure(n.put(pieces...))
	must(n.c.t, err)
	settle()
}

func TestASweepRemovesJustWhatNothingNeeds(t *testing.T) {
	simulate(t, 3, 1, func(t *testing.T, c *cluster, n []*node) {
		needed, garbage, drafted, loose := noise("needed", 40, kib), noise("garbage", 40, kib), noise("drafted", 40, kib), noise("loose", 1, kib)
		writer := n[3]
		writer.write("/f", needed...)
		writer.orphan(slices.Concat(needed[:3], garbage)...)
		work := Work{Need: Need{Recipe: writer.put(drafted...)}, Loose: []chunk.Hash{chunk.Sum(loose[0])}}
		writer.put(loose...)
		writer.put(garbage[:5]...) // for a draft that was given up

		c.begin(1)
		writer.sweep(work)
		writer.want(0, needed[3:]...)
		writer.want(blobstore.Unsent, slices.Concat(drafted, loose)...)
		writer.wantAbsent(garbage...)
		for _, voter := range n[:3] {
			if swept := voter.sweep(); swept.FreedBytes < size(garbage) {
				t.Errorf("node %d: %+v", voter.id, swept)
			}
			voter.want(blobstore.Held, needed...)
			voter.wantAbsent(garbage...)
		}
	})
}

func TestAReceiptHoldsThroughItsCollection(t *testing.T) {
	simulate(t, 3, 0, func(t *testing.T, c *cluster, n []*node) {
		old := noise("old", 3, kib)
		r := n[0].put(old...)
		n[0].orphan(old...)
		// Only the log tells of the collection, and only the first node reads it.
		c.top.apply(meta.Command{Notice: meta.BeginCollection(1)})
		receipt, err := n[0].Secure(t.Context(), []Need{{Recipe: r}}, nil)
		if must(t, err); receipt.Collection != 1 {
			t.Fatalf("the receipt is %+v", receipt)
		}
		for _, id := range receipt.Holders {
			n[id-1].sweep()
			n[id-1].want(blobstore.Held, old...)
		}
		settle()
		c.begin(2)
		for _, voter := range n {
			voter.sweep()
			voter.wantAbsent(old...)
		}
	})
}

func TestANodeThatRestartsSitsTheCollectionOut(t *testing.T) {
	simulate(t, 1, 0, func(t *testing.T, c *cluster, n []*node) {
		number := uint64(0)
		for _, damaged := range []bool{false, true} {
			vouched := noise("vouched", 3, kib)
			number += 2
			c.begin(number)
			n[0].orphan(vouched...)
			if n[0].cutPower(); damaged {
				must(t, disk.WriteFile(n[0].disk, "replication/"+collectionFile, []byte{recordFormat}))
			}
			n[0].start()
			must(t, errors.Join(n[0].Learn(number-1), n[0].Learn(number)))
			_, err := n[0].Sweep(t.Context(), n[0].order())
			wantError(t, err, ErrSatOut)
			n[0].want(blobstore.Held, vouched...)

			c.begin(number + 1)
			n[0].sweep()
			n[0].wantAbsent(vouched...)
		}
	})
}

func TestASweepThatCannotReadEverythingRemovesNothing(t *testing.T) {
	simulate(t, 1, 0, func(t *testing.T, c *cluster, n []*node) {
		garbage, failure := noise("garbage", 3, kib), errors.New("failure")
		tree := n[0].write("/f", noise("needed", 40, kib)...)
		n[0].orphan(garbage...)
		before := n[0].store.Usage()
		for i, spoil := range []func(*Sweep) error{
			func(o *Sweep) error { // a log that lacks the number
				o.Number++
				must(t, n[0].Learn(o.Number))
				return errBehind
			},
			func(o *Sweep) error { // a container of which nothing has come
				o.Containers = append(o.Containers, 9)
				c.newLog(9).members.Store(new(Members))
				c.forest.Drop(9)
				return errBehind
			},
			func(o *Sweep) error { o.Confirm = func(context.Context) error { return failure }; return failure },
			func(o *Sweep) error {
				o.Uncommitted = func(context.Context, func(Work) error) error { return failure }
				return failure
			},
			func(o *Sweep) error {
				o.Confirm = func(context.Context) error { return n[0].Learn(o.Number + 1) }
				return blobstore.ErrSuperseded
			},
			func(*Sweep) error {
				n[0].rot(firstNode(t, n[0], tree))
				return ErrLost
			},
		} {
			c.begin(uint64(2*i + 1))
			order := n[0].order()
			order.limit = 0
			want := spoil(&order)
			_, err := n[0].Sweep(t.Context(), order)
			if wantError(t, err, want); n[0].store.Usage() != before {
				t.Fatalf("after %v the store has %+v, and it had %+v", err, n[0].store.Usage(), before)
			}
		}
	})
}

func TestASurplusCopyGoesOnlyOnReceipts(t *testing.T) {
	simulate(t, 1, 2, func(t *testing.T, c *cluster, n []*node) {
		content, ids := noise("content", 40, kib), c.ids()
		n[0].write("/f", content...)
		settle()
		n[2].halt()
		c.assign(c.top, Members{Voters: ids[1:], Holders: ids[1:]})
		settle()
		stays := func(number uint64) {
			t.Helper()
			c.begin(number)
			if swept := n[0].sweep(); swept.Surplus < int64(len(content)) {
				t.Fatalf("%+v", swept)
			}
			n[0].want(blobstore.Held, content...)
		}
		stays(1)
		n[2].start()
		settle()
		c.leaving.Store(ids[2], true)
		stays(2)
		c.leaving.Clear()

		n[1].rot(content[0])
		c.begin(3)
		n[0].sweep()
		n[0].want(blobstore.Held, content[0])
		n[0].wantAbsent(content[1:]...)

		c.assign(c.top, Members{Voters: ids[:1], Holders: ids[:1]})
		settle()
		n[0].want(blobstore.Held, content...)
	})
}

// firstNode returns the end of one of a recipe's nodes, which is mostly hashes.
func firstNode(t *testing.T, n *node, r chunk.Recipe) (data []byte) {
	must(t, r.Blobs(t.Context(), n, chunk.Recipe{}, func(blob chunk.Hash, bytes int64) (err error) {
		if bytes == 0 && data == nil {
			data, err = n.store.Get(blob)
		}
		return err
	}))
	return data[len(data)-64:]
}
