package meta

import (
	"errors"
	"math"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// Events returns, in commit order, the events of the ops after a cursor: about
// limit of them, since those of one op are never parted.
func (t Tree) Events(after Cursor, limit int) (list []Event, err error) {
	scanErr := t.Scan(events.key(), events.key(after.Index, after.Seq+1), func(key, value []byte) bool {
		e := Event{At: Cursor{keyNumber(key, 0), keyNumber(key, 1)}}
		if len(list) >= max(limit, 1) && e.At != list[len(list)-1].At {
			return false
		}
		err = decode(key, value, e.code)
		list = append(list, e)
		return err == nil
	})
	if err = errors.Join(scanErr, err); err != nil {
		return nil, err
	}
	return list, nil
}

// Usage returns the size of the container.
func (t Tree) Usage() (sum Usage, err error) {
	all, err := collect(t, origins.key(), nil, math.MaxInt, func(key, value []byte) (o Origin, err error) {
		err = decode(key, value, o.code)
		return o, err
	})
	for _, o := range all {
		sum.Inodes += o.usage.Inodes
		sum.Bytes += o.usage.Bytes
	}
	return sum, err
}

// Origin returns how far a node's ops have been applied.
func (t Tree) Origin(node ident.Node) (o Origin, err error) {
	err = t.readOptional(origins.key(uint64(node)), o.code)
	return o, err
}

// Outcome returns what became of an op that has been applied. That of an eventual op
// is kept until its origin has issued another from a state that has it.
func (t Tree) Outcome(id OpID) (o Outcome, err error) {
	err = t.readOptional(id.key(outcomes), o.code)
	return o, err
}

// Outcomes returns those of a node's ops from one on, by sequence number. Each is
// kept until the node says that it has seen it.
func (t Tree) Outcomes(node ident.Node, fromSeq uint64) (map[uint64]Outcome, error) {
	o, err := t.Origin(node)
	if err != nil || o.outcomesFrom == 0 {
		return nil, err
	}
	return t.outcomes(node, max(fromSeq, o.outcomesFrom))
}

func (t Tree) outcomes(node ident.Node, fromSeq uint64) (map[uint64]Outcome, error) {
	all := map[uint64]Outcome{}
	prefix, from := outcomes.key(uint64(node)), outcomes.key(uint64(node), fromSeq)
	_, err := collect(t, prefix, from, math.MaxInt, func(key, value []byte) (o Outcome, err error) {
		err = decode(key, value, o.code)
		all[keyNumber(key, 1)] = o
		return o, err
	})
	return all, err
}
