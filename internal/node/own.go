package node

import (
	"fmt"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/disk"
)

// status has what any node can say of itself. What deduplication saves shows only on
// one that holds all content.
func (n *Node) status(holdsAll bool) (s control.Status, own faults, _ error) {
	s = control.Status{Node: n.config.Name, Standing: n.standing(), Pins: []control.Path{}, Epochs: []control.Epoch{}}
	for _, pin := range n.blobs.Pins() {
		s.Pins = append(s.Pins, control.Path(pin))
	}
	conflicts, err := n.openConflicts()
	if err != nil {
		return s, own, err
	}
	s.Conflicts, s.Warnings = len(conflicts), conflictWarnings(len(conflicts))
	_, files, err := n.volume.Space()
	blobs := n.store.Usage()
	plainBytes := blobs.Bytes
	if holdsAll {
		plainBytes = max(plainBytes, files.Bytes)
	}
	s.Space = control.Space{
		FileBytes: files.Bytes, StoredBytes: blobs.StoredBytes, SavedBytes: max(0, plainBytes-blobs.StoredBytes),
		CachedBytes: blobs.CachedBytes, PinnedBytes: blobs.PinnedBytes,
	}
	return s, n.faults(), err
}

// standing says where this node itself stands, as if it reached nobody.
func (n *Node) standing() control.Standing {
	backlog := n.volume.Backlog()
	s := control.Standing{
		Consistency: n.config.Consistency, Connection: control.ToNobody,
		OnlyHere: control.Work{Ops: backlog.Unshared, Bytes: backlog.UnsharedBytes, DirtyFiles: backlog.DirtyFiles},
		Shared:   control.Work{Ops: backlog.Ops - backlog.Unshared, Bytes: backlog.Bytes - backlog.UnsharedBytes},
		Carried:  control.Work{Ops: backlog.Carried, Bytes: backlog.CarriedBytes},
	}
	if len(n.config.SLA) > 0 {
		delivery := n.volume.Delivery()
		s.SLA = &control.SLA{Reads: delivery.Reads, Utility: delivery.Utility}
		for rank, choice := range n.config.SLA {
			s.SLA.Choices = append(s.SLA.Choices, control.SLAChoice{Choice: choice.String(), Reads: delivery.Met[rank]})
		}
	}
	return s
}

// faults are what is wrong with this node itself.
type faults struct{ full, unreadable, stalled error }

func (n *Node) faults() faults {
	return faults{full: disk.Room(n.config.Disk, 0), unreadable: n.blobs.ScrubErr(), stalled: n.volume.Backlog().Stalled}
}

func (own faults) warnings() (warnings []string) {
	if own.full != nil {
		warnings = append(warnings, fmt.Sprintf("writes on this node fail: %v.", own.full))
	}
	if own.unreadable != nil {
		warnings = append(warnings, fmt.Sprintf("this node cannot read its own blobs, so check its disk: %v.", own.unreadable))
	}
	if own.stalled != nil {
		warnings = append(warnings, fmt.Sprintf("work that waits on this node is held up: %v.", own.stalled))
	}
	return warnings
}

// danger is the summary of a node whose own faults make calls fail, and else empty.
func (own faults) danger() string {
	switch {
	case own.unreadable != nil:
		return "This node cannot read what it has stored, so check its disk."
	case own.full != nil:
		return "This node's disk has no room, so writes here fail."
	}
	return ""
}
