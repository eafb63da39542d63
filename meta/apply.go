package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Effects is what a node that applies a command may want to know of it.
type Effects struct {
	Sessions  bool  // some session changed
	Moves     bool  // some directory changed its parent
	Contested []Ino // directories at which a lease was recalled
	Unleased  []Ino // directories that were changed without one
}

// Apply runs the command that committed at an index of the log. It applies only
// the origin's next op, and then the next, and records each Outcome, so a
// command that is sent twice, or after one that was lost, does no harm. An
// error means that the store failed.
func Apply(store kv.Store, index uint64, cmd Command) (Effects, error) {
	a := applier{store: store, index: index, cmd: cmd}
	err := a.run()
	return a.effects, err
}

type applier struct {
	store   kv.Store
	index   uint64
	cmd     Command
	origin  Origin
	leases  *leases
	effects Effects
}

func (a *applier) run() (err error) {
	tree, node := Tree{a.store}, a.cmd.Origin
	if a.leases, err = loadLeases(tree); err != nil {
		return err
	}
	for _, e := range a.cmd.Expiries {
		a.leases.expire(e)
	}
	if err := a.leases.beat(node, a.cmd.Beat); err != nil {
		return err
	}
	if len(a.cmd.Ops) > 0 {
		if a.origin, err = tree.Origin(node); err != nil {
			return err
		}
		err = a.forgetOutcomes()
		for _, op := range a.cmd.Ops {
			if err == nil && op.Seq == a.origin.Seq+1 {
				err = a.apply(op)
			}
		}
		a.store.Put(origins.key(uint64(node)), codec.Encode(a.origin.code))
	}
	a.leases.save(a.store)
	a.effects.Sessions, a.effects.Contested = len(a.leases.changed) > 0, a.leases.contested
	return err
}

func (a *applier) apply(op Op) error {
	node := a.cmd.Origin
	if err := a.forgetRedirects(op.Term); err != nil {
		return err
	}
	t := newTxn(a.store, a.leases, a.origin, node, op)
	t.index, t.holders = a.index, a.cmd.Holders
	err := t.run(a.store, op.Change)
	refusal, refused := errors.AsType[Refusal](err)
	if err != nil && !refused {
		return err
	}

	// Even a refusal rests on what the op read, which a holder may have changed.
	switch free, err := a.leases.admit(node, t.Dirs); {
	case err != nil:
		return err
	case !free && op.Ahead:
		return nil // nobody is left to refuse it to: it is sent again after the recall
	case !free:
		refusal, refused = ErrLeased, true
	}

	if refused {
		a.origin.Seq = op.Seq
		a.record(Outcome{Refusal: refusal})
		return nil
	}
	t.Writes.CopyTo(a.store)
	if a.origin = t.origin; t.outcome != (Outcome{}) {
		a.record(t.outcome)
	}
	if !op.Ahead {
		a.effects.Unleased = append(a.effects.Unleased, t.Dirs...)
	}
	for _, m := range t.Moves {
		a.effects.Moves = true
		if err := a.leases.moved(node, op.Ahead, m); err != nil {
			return err
		}
	}
	return nil
}

// record keeps the outcome of the origin's last op.
func (a *applier) record(o Outcome) {
	a.store.Put(outcomes.key(uint64(a.cmd.Origin), a.origin.Seq), codec.Encode(o.code))
	if a.origin.outcomesFrom == 0 {
		a.origin.outcomesFrom = a.origin.Seq
	}
}

// forgetOutcomes drops those that their origin has seen.
func (a *applier) forgetOutcomes() error {
	if a.origin.outcomesFrom == 0 || a.origin.outcomesFrom > a.cmd.Seen {
		return nil
	}
	all, err := Tree{a.store}.Outcomes(a.cmd.Origin, 0)
	a.origin.outcomesFrom = 0
	for seq := range all {
		if seq <= a.cmd.Seen {
			a.store.Delete(outcomes.key(uint64(a.cmd.Origin), seq))
		} else {
			a.origin.outcomesFrom = a.cmd.Seen + 1
		}
	}
	return err
}

// Try returns what an op would do if it committed next, leases aside. Beside a
// Refusal it still says what the op needs. It is not for ops that change a Session.
func Try(state kv.Reader, all Sessions, node ident.Node, op Op) (Trial, error) {
	origin, err := Tree{state}.Origin(node)
	if err != nil {
		return Trial{}, err
	}
	t := newTxn(state, &leases{all: all}, origin, node, op)
	err = t.run(state, op.Change)
	t.put(origins.key(uint64(node)), t.origin.code)
	return t.Trial, err
}
