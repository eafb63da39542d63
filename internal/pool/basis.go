package pool

import (
	"errors"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

// An op's blobs are secured less those of the version that it builds on. That version
// had not always committed when the op was issued, and it may never: any carrier may
// have abandoned it since, or a failover lost it. Or it may have been cut afresh.

// dropUnfounded has a shipment's ops, past one, count on no old content that is not
// known to be secure, and reports whether any did.
func (c *carrier) dropUnfounded(s *shipment, after uint64) (dropped bool, _ error) {
	for i := range s.entries {
		e := &s.entries[i]
		if e.Op.Seq <= after || e.Old.DataBytes() == 0 {
			continue
		}
		if founded, err := c.founded(e.Op.Change, e.Old); err != nil {
			return false, err
		} else if !founded {
			e.Old, dropped = chunk.Recipe{}, true
		}
	}
	return dropped, nil
}

// founded reports whether the version that a change builds on is in the state with its
// old recipe, or else goes to the log ahead of it by way of this node.
func (c *carrier) founded(change meta.Change, old chunk.Recipe) (bool, error) {
	_, base := meta.BaseOf(change)
	if c.carries(base) {
		return !c.abandoned[base], nil
	}
	tree := meta.Tree{Reader: c.state}
	file, founded, err := tree.Founds(change, old)
	if !founded {
		return false, err
	}
	n, err := tree.Inode(file)
	if _, absent := errors.AsType[meta.Refusal](err); absent {
		return false, nil
	}
	return n.Version == base, err
}
