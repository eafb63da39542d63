package hc

import (
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const complaintTicks = 600

// endpoint is where input from other nodes enters the core, and is checked.
type endpoint struct{ *Host }

func (e endpoint) Deliver(from Sender, data []byte) {
	take, err := e.decode(from, data)
	e.mu.Lock()
	defer e.mu.Unlock()
	if err == nil {
		err = take()
	}
	if err != nil {
		e.complain(from.ID, err)
	}
	e.flushRelay()
}

// decode does the part of a delivery that needs no lock, and returns the rest.
func (e endpoint) decode(from Sender, data []byte) (take func() error, err error) {
	if !validNode(from.ID) || from.ID == e.self {
		return nil, errors.New("the sender has an impossible id")
	}
	if isBundle(data) {
		b, messages, err := openBundle(from, data)
		return func() error { return e.unpack(from.ID, &b, messages) }, err
	}
	m, err := e.vet(from, data)
	return func() error {
		e.receive(from.ID, 0, &m)
		return nil
	}, err
}

// receive takes a message that came by way of a delegate, or else directly.
func (h *Host) receive(from, delegate ident.Node, m *message) {
	// A node that was expelled may follow the root, so as to learn of that.
	if h.epoch.Expelled(from) && (m.group != rootQuorum || m.kind != kindFollow) {
		return
	}
	h.noteArrival(from, delegate, m)
	if g := h.group(m.group); g != nil {
		g.deliver(from, m)
	}
}

// vet decodes a message, if it is one that its sender may send to this node.
func (e endpoint) vet(from Sender, data []byte) (message, error) {
	var m message
	if len(data) > maxMessageBytes || codec.Decode(data, func(c *codec.Codec) { m.fields(c, from.Edge) }) != nil {
		return m, errors.New("it is malformed, of another release, or not for an edge to send")
	}
	if m.to != e.self {
		return m, fmt.Errorf("it is meant for node %d", m.to)
	}
	if from.Edge && m.kind == kindFeed && !e.edge {
		return m, errors.New("a core node takes no log from an edge")
	}
	if m.kind == kindPropose && m.group != rootQuorum && e.readable != nil && !e.readable(m.data) {
		return m, errors.New("its command is of a newer release, and would stop this one")
	}
	// Core nodes pass on what they have vetted themselves.
	if from.Edge && m.group == rootQuorum && m.kind == kindPropose {
		var r request
		if codec.Decode(m.data, r.fields) != nil || r.verb != verbSetAddr || r.node.ID != from.ID {
			return m, errors.New("an edge may change only its own address")
		}
	}
	return m, nil
}

func (e endpoint) Reconnected(node ident.Node) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, g := range e.groups {
		g.reconnected(node)
	}
}

func (e endpoint) Dump(to Sender, group GroupID, send func(page []byte) error) error {
	d, err := e.openDump(to, group)
	if err != nil {
		return err
	}
	defer d.close()
	for !d.done {
		page, err := d.next()
		if err != nil {
			return err
		}
		if err := send(page); err != nil {
			return err
		}
	}
	return nil
}

// complain logs bad input, but not so often that a peer could fill the disk.
func (h *Host) complain(from ident.Node, err error) {
	if h.now >= h.quietUntil {
		h.quietUntil = h.now + complaintTicks
		h.logger.Warn("ignored consensus traffic", "from", from, "reason", err)
	}
}

// post sends a message. The caller holds the lock.
func (h *Host) post(m *message) {
	if !h.divert(m) {
		h.network.Send(m.to, m.encode())
	}
}
