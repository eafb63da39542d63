package control

import (
	"context"
	"time"
)

// EpochAction is the Action of an event that is the start of an epoch.
const EpochAction = "epoch"

// Event is one line of the history: a change to a file, or a new epoch.
type Event struct {
	// Time is by the clock of whoever made the change, and does not give the order.
	Time   time.Time `json:"time"`
	Epoch  uint64    `json:"epoch"`
	Action string    `json:"action"`

	Node      string `json:"node,omitempty"`
	Container uint64 `json:"container_id,omitempty"`
	Path      Path   `json:"path,omitempty"`
	From      Path   `json:"old_path,omitempty"`

	Reason string `json:"reason,omitempty"`
}

// Query chooses a part of the history.
type Query struct {
	Path Path `json:"path"`
	// Last is how many past events to start with. Negative means all.
	Last   int  `json:"last"`
	Follow bool `json:"follow"`
	// Cursor is that of the page before, if any.
	Cursor []byte `json:"cursor"`
}

// Page is a bounded piece of the history. The node keeps nothing between two
// pages, so a reader may take as long as it likes over one.
type Page struct {
	Events  []Event `json:"events"`
	Warning string  `json:"warning"`
	// Cursor is nil after the last page.
	Cursor []byte `json:"cursor"`
}

// History reads the history at or under q.Path, or all of it if that is empty.
// A symbolic link at the path's end is not followed.
func (c *Client) History(ctx context.Context, q Query, read func(Page) error) error {
	inside := "/"
	if q.Path != "" {
		var err error
		if inside, err = c.resolveName(ctx, string(q.Path)); err != nil {
			return err
		}
	}
	for q.Path = Path(inside); ; {
		page, err := post[Page](ctx, c, "history", request{Query: q}, nil)
		if err == nil {
			err = read(page)
		}
		if q.Cursor = page.Cursor; err != nil || q.Cursor == nil {
			return err
		}
	}
}
