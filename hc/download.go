package hc

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// refetchTicks is the pause after a download that failed.
const refetchTicks = 5

var errBadSnapshot = errors.New("the snapshot is malformed, incomplete, or of another release")

// transfer is a group's part in the moving of snapshots. Members and followers
// alike fetch their own, one at a time, when told that the log will not do.
type transfer struct {
	source    ident.Node // whom we need one from; zero if none is needed
	started   bool
	edition   uint64 // the highest ever used
	staged    *head  // it is all here, and waits for the group to be resumed
	notBefore uint64

	keepLogUntil uint64 // for the sake of one that we are sending
}

func (g *Group) needSnapshot(source ident.Node) {
	if t := &g.transfer; t.source == 0 && g.host.now >= t.notBefore {
		t.source = source
		g.host.fetches.push(g)
	}
}

func (t *transfer) downloading() bool { return t.started && t.staged == nil }

// endTransfer gives up the edition that lost: the old one, or the new.
func (g *Group) endTransfer(unused uint64) {
	t := &g.transfer
	t.source, t.started, t.staged = 0, false, nil
	g.garbage.editions = append(g.garbage.editions, unused)
	g.ringUpkeep()
}

// download stores a snapshot under an edition of its own, while the group
// carries on with the present one.
type download struct {
	group    *Group
	source   ident.Node
	head     head
	pages    uint64
	complete bool
	diskErr  error
}

func (h *Host) nextDownload() *download {
	h.mu.Lock()
	defer h.mu.Unlock()
	for g := h.fetches.pop(); g != nil; g = h.fetches.pop() {
		if t := &g.transfer; !g.removed {
			t.started = true
			t.edition++
			return &download{group: g, source: t.source, head: head{edition: t.edition}}
		}
	}
	return nil
}

func (d *download) stage(data []byte) error {
	var p page
	if codec.Decode(data, p.fields) != nil || p.group != d.group.id || p.number != d.pages || d.complete ||
		d.pages > 0 && p.head.position != d.head.position {
		return errBadSnapshot
	}
	p.head.edition, p.head.restored = d.head.edition, true
	d.head = p.head
	d.pages, d.complete = d.pages+1, p.last

	var b kv.Batch
	p.pairs.CopyTo(kv.PrefixedWriter(&b, dataPrefix(d.group.id, d.head.edition)))
	d.diskErr = d.group.host.state.Write(&b)
	return d.diskErr
}

// finish takes the outcome of the fetch, and has a whole snapshot installed if
// it is still news. Only a failure of this node's disk is an error.
func (d *download) finish(err error) error {
	g, h := d.group, d.group.host
	if err == nil {
		err = d.check()
	}
	if err == nil {
		// The long sync comes now, to keep the group's suspension short.
		d.diskErr = h.state.Sync()
	}
	if d.diskErr != nil {
		return fmt.Errorf("store a snapshot of consensus group %d: %w", g.id, d.diskErr)
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	if err == nil && g.node != nil && g.overtakenBy(d.head) {
		g.transfer.staged = &d.head
		g.suspend()
		return nil
	}
	g.endTransfer(d.head.edition)
	g.transfer.notBefore = h.now + refetchTicks
	if err != nil && !errors.Is(err, context.Canceled) && h.err == nil && !g.removed {
		h.complain(d.source, fmt.Errorf("its snapshot could not be fetched: %w", err))
		g.giveUpOn(d.source)
	}
	return nil
}

// overtakenBy reports whether a state is further on than all that is committed
// here, and in a generation that has not been frozen.
func (g *Group) overtakenBy(at head) bool {
	return at.generation >= g.spec.Failover.Generation &&
		cmp.Or(cmp.Compare(at.generation, g.generation), cmp.Compare(at.index, g.vote.commit)) > 0
}

func (d *download) check() error {
	if !d.complete {
		return errBadSnapshot
	}
	if d.group.id == rootQuorum {
		var s cluster
		staged := kv.Prefixed(d.group.host.state, dataPrefix(rootQuorum, d.head.edition))
		if found, _ := load(staged, []byte(clusterKey), s.fields); !found {
			return errBadSnapshot
		}
		return d.group.host.checkRecovery(s.epoch)
	}
	return nil
}
