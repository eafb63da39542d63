package meta

import (
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// generationShift leaves each generation more terms, beats and recalls than a
// node can use. Nobody knows how far the lost one counted.
const generationShift = 40

// Failover is applied, in the place of a command, as the first entry of a
// generation that began without a tombstone. It ends every term, and so every
// lease and lock. The epoch is the one that named the generation: whatever the
// container does from here on follows that epoch in the history.
func Failover(store kv.Store, index, generation, epoch uint64) (Effects, error) {
	a := applier{store: store, index: index, cmd: Command{Stamp: Stamp{Epoch: epoch}}}
	if err := a.load(); err != nil || a.info.Container == 0 || generation <= a.info.Generation {
		return Effects{}, err
	}
	a.info.Generation, a.info.BeganAt = generation, index
	store.Put(infos.key(), codec.Encode(a.info.code))
	store.Put(failovers.key(generation), codec.Encode(func(c *codec.Codec) { codec.Uint(c, &index) }))
	for node := range a.leases.all {
		a.leases.change(node, func(s *Session) {
			// Any of them may have been given a write lease in what was lost.
			s.Live, s.Alone, s.Unsettled, s.stages, s.fence = false, false, node != nobody, nil, fence{}
			s.enter(generation)
		})
	}
	a.save()
	return a.effects, nil
}

// FailoverAfter returns the index from which the log may differ from what a node
// saw in a generation: that of the first Failover since, or zero if there was none.
func (t Tree) FailoverAfter(generation uint64) (uint64, error) {
	first, err := collect(t, failovers.key(), failovers.key(generation+1), 1, func(key, value []byte) (index uint64, err error) {
		err = decode(key, value, func(c *codec.Codec) { codec.Uint(c, &index) })
		return index, err
	})
	if len(first) == 0 {
		return 0, err
	}
	return first[0], nil
}

// enter takes a session's counters past those of all earlier generations, so that
// no op, Expiry or Yield that was meant for one of those fits this one.
func (s *Session) enter(generation uint64) {
	first := generation << generationShift
	s.Term, s.Beats, s.recalls = max(s.Term+1, first), max(s.Beats+1, first), max(s.recalls, first)
}

// welcome is for a node whose whole session may have been in a lost generation.
func (a *applier) welcome() {
	if _, known := a.leases.all[a.cmd.Origin]; !known && a.info.Generation != 0 && a.cmd.Origin != 0 && !a.cmd.eventual() {
		a.leases.change(a.cmd.Origin, func(s *Session) {
			s.Unsettled = true
			s.enter(a.info.Generation)
		})
	}
}

// Orphaned turns a command that a lost generation committed into one that any node
// may propose, any number of times. It reports false if nothing of it is left.
func (cmd Command) Orphaned() (Command, bool) {
	again := Command{Origin: cmd.Origin, Holders: cmd.Holders, Collection: cmd.Collection, Notice: cmd.Notice, Skips: cmd.Skips}
	for _, op := range cmd.Ops {
		again.Ops = append(again.Ops, op.Orphaned())
	}
	return again, len(again.Ops) > 0 || again.Notice != nil
}

// Orphaned returns an op that keeps its id, and is merged as a late one. Whether it
// was refused the first time is not known, so it does no harm if it was.
func (op Op) Orphaned() Op {
	switch change := op.Change.(type) {
	case *Yield, *Share, *Resign, *SetLock, *Seal, *Depart, *Recut:
		// A Depart that had been refused would now lose its file. Concede is
		// for one that had not.
		op.Change, op.Request = &Yield{}, RequestID{}
	case *Write:
		write := *change
		write.Named = write.Named || !op.Ahead
		op.Change = &write
	}
	op.Ahead, op.orphan = true, true
	return op
}

// IsOrphan reports whether the op has come from Orphaned.
func (op Op) IsOrphan() bool { return op.orphan }

// Precedes reports whether the op's origin had not heard of a failover's generation.
func (op Op) Precedes(generation uint64) bool {
	if op.Eventual {
		return op.Forte.Generation < generation
	}
	return op.Term>>generationShift < generation
}

// torn reports whether a failover may have lost what the op builds on, or kept in
// another container what came of it.
func (t *txn) torn() bool {
	return t.orphan || Op{Term: t.term, Eventual: t.eventual, Forte: t.forte}.Precedes(t.info.Generation)
}

// Follows returns the sequence number that must be applied before the command's ops can be.
func (cmd Command) Follows() uint64 { return cmd.Ops[0].first() - 1 }

// Wants reports whether a command has the op that its origin is to apply next.
func (t Tree) Wants(cmd Command) (bool, error) {
	o, err := t.Origin(cmd.Origin)
	if cmd.Skips && len(cmd.Ops) > 0 {
		o.skip(cmd.Ops[0].first())
	}
	next := slices.IndexFunc(cmd.Ops, o.due)
	if err != nil || next < 0 || cmd.Skips {
		return next >= 0, err
	}
	return t.met(cmd.Ops[next].After)
}

// maxGaps is how many runs of one node's lost ops a container waits for.
const maxGaps = 16

// gap is a run of a node's ops that a failover lost, and that it went on without.
type gap struct{ next, last uint64 }

func (g *gap) code(c *codec.Codec) {
	codec.Uint(c, &g.next)
	codec.Uint(c, &g.last)
}

// skip goes on to an op, and leaves a gap for those before it. If the op is in a gap
// itself, it cuts that in two.
func (o *Origin) skip(to uint64) {
	if to > o.Seq+1 {
		o.gaps, o.Seq = append(o.gaps, gap{o.Seq + 1, to - 1}), to-1
	} else if i := slices.IndexFunc(o.gaps, func(g gap) bool { return g.next < to && to <= g.last }); i >= 0 {
		o.gaps = slices.Replace(o.gaps, i, i+1, gap{o.gaps[i].next, to - 1}, gap{to, o.gaps[i].last})
	}
	o.gaps = o.gaps[max(len(o.gaps)-maxGaps, 0):]
}

// Awaits reports whether one of the node's ops has yet to be applied.
func (o Origin) Awaits(seq uint64) bool {
	return seq > o.Seq || slices.ContainsFunc(o.gaps, func(g gap) bool { return g.next <= seq && seq <= g.last })
}

// due reports whether an op is the node's next, or the next of a gap.
func (o Origin) due(op Op) bool {
	return op.first() == o.Seq+1 ||
		(op.orphan || op.Eventual) && slices.ContainsFunc(o.gaps, func(g gap) bool { return g.next == op.first() && op.Seq <= g.last })
}

// past returns the origin once an op that is due has been applied.
func (o Origin) past(op Op) Origin {
	if o.learn(op.After); op.Seq > o.Seq {
		o.Seq = op.Seq
		return o
	}
	o.gaps = slices.Clone(o.gaps)
	for i, g := range o.gaps {
		if g.next == op.first() {
			o.gaps[i].next = op.Seq + 1
		}
	}
	o.gaps = slices.DeleteFunc(o.gaps, func(g gap) bool { return g.next > g.last })
	return o
}
