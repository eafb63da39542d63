package hc

import "github.com/fluidfs/fluidfs/internal/ident"

// An edge may follow only some containers. No other node needs to know which:
// sources and witnesses are core nodes, and a tutor has said what it has.

// Reconsider has Config.Follows asked again, soon. It may be called from a Machine.
func (h *Host) Reconsider() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.reconsidering++
	h.root.ringUpkeep()
}

// reconsider opens the containers that have come to be wanted.
func (h *Host) reconsider() (err error) {
	h.enacting.Lock()
	defer h.enacting.Unlock()
	h.mu.Lock()
	asked := h.reconsidering
	h.mu.Unlock()
	if len(h.arrivals(h.epoch)) > 0 {
		err = h.enact(h.epoch)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.reconsidered = asked
	return err
}

// arrivals returns the containers of an epoch that are to be opened.
func (h *Host) arrivals(e Epoch) (wanted []Container) {
	for _, c := range e.Containers {
		if h.Group(c.ID) == nil && (!h.edge || h.follows == nil || c.ID == ident.Top || h.follows(c.ID)) {
			wanted = append(wanted, c)
		}
	}
	return wanted
}
