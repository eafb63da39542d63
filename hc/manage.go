package hc

// Management is what the root leader needs to look after the cluster.
type Management struct{}

type manager struct{ Management }

func newManager(m Management) manager { return manager{m} }

func (h *Host) tickManager() { _ = h.manager }
