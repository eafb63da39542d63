package hc

import (
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	lookTicks = 5 // between looks at the network

	pulseTicks   = 10
	silentPulses = 5 // in a row, after which a source's followers wake
)

// lookout keeps an eye on other nodes for the groups that sleep, at a cost that
// does not grow with their number.
//
// All groups wake when a core node goes down or comes up. That leaves a source
// which has forgotten a sleeping follower, by a quick restart or by losing
// touch. So a host sends each source a pulse, which is answered with a stamp
// that changes when that happens.
type lookout struct {
	up     map[ident.Node]bool // the core nodes that were up at the last look
	run    uint64              // random
	lapses map[ident.Node]uint64
}

func newLookout() lookout { return lookout{run: randomCounter(), lapses: map[ident.Node]uint64{}} }

func (h *Host) stampFor(follower ident.Node) uint64 {
	return h.lookout.run + h.lookout.lapses[follower]
}

func (h *Host) tickLookout() {
	if h.now%lookTicks == 0 {
		h.lookAround()
	}
	if h.now%pulseTicks == 0 {
		h.sendPulses()
	}
}

func (h *Host) lookAround() {
	up := make(map[ident.Node]bool, len(h.lookout.up))
	for _, n := range h.epoch.Nodes {
		if !n.Edge && h.reaches(n.ID) {
			up[n.ID] = true
		}
	}
	if !maps.Equal(up, h.lookout.up) {
		h.lookout.up = up
		for _, g := range h.groups {
			g.wake()
		}
	}
}

// alone reports whether no other core node was up at the last look.
func (h *Host) alone() bool { return len(h.lookout.up) == oneIf(h.lookout.up[h.self]) }

func (h *Host) sendPulses() {
	var sources []ident.Node
	for _, g := range h.groups {
		if s := &g.source; g.asleep && s.node != 0 {
			if s.unanswered++; s.unanswered > silentPulses {
				g.wake()
			} else if !slices.Contains(sources, s.node) {
				sources = append(sources, s.node)
			}
		}
	}
	for _, node := range sources {
		h.root.send(node, message{kind: kindPulse})
	}
}

func (h *Host) receiveStamp(from ident.Node, stamp uint64) {
	for _, g := range h.groups {
		if s := &g.source; g.asleep && s.node == from {
			if s.unanswered = 0; s.stamp != stamp {
				g.wake()
			}
		}
	}
}
