package hc

type delegation struct{}

func (h *Host) tickRelay() { _ = h.relay }
