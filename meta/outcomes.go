package meta

import (
	"github.com/fluidfs/fluidfs/internal/codec"
)

// record keeps the outcome of the origin's last op.
func (a *applier) record(o Outcome) {
	a.store.Put(outcomes.key(uint64(a.cmd.Origin), a.origin.Seq), codec.Encode(o.code))
	if a.origin.outcomesAt = a.index; a.origin.outcomesFrom == 0 {
		a.origin.outcomesFrom = a.origin.Seq
	}
}

// forgetOutcomes drops those up to an op, which their origin has seen.
func (a *applier) forgetOutcomes(seen uint64) error {
	if a.origin.outcomesFrom == 0 || a.origin.outcomesFrom > seen {
		return nil
	}
	all, err := Tree{a.store}.outcomes(a.cmd.Origin, a.origin.outcomesFrom)
	a.origin.outcomesFrom = 0
	for seq := range all {
		if seq <= seen {
			a.store.Delete(outcomes.key(uint64(a.cmd.Origin), seq))
		} else {
			a.origin.outcomesFrom = seen + 1
		}
	}
	return err
}

// forgetSeen is forgetOutcomes for an eventual op, whose Forte tells what its origin has seen.
func (a *applier) forgetSeen(op Op) error {
	if !op.Eventual || op.Forte.Compare(Forte{a.info.Generation, a.origin.outcomesAt}) < 0 {
		return nil
	}
	return a.forgetOutcomes(a.origin.Seq)
}
