package control

import (
	"encoding/json"
	"fmt"
	"os"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"
)

// SocketName is the socket's name in the data directory.
const SocketName = "control.sock"

const (
	routePrefix     = "/v1/"
	maxRequestBytes = 64 << 10
)

// request holds the arguments of any call.
type request struct {
	Path Path          `json:"path,omitempty"`
	Edge bool          `json:"edge,omitempty"`
	TTL  time.Duration `json:"ttl_ns,omitempty"`
	Keep Side          `json:"keep,omitempty"`

	Policy      Policy      `json:"policy,omitzero"`
	Destination Destination `json:"destination,omitzero"`
	Amendment   Amendment   `json:"amendment,omitzero"`
	Name        string      `json:"name,omitempty"`
	Addr        string      `json:"addr,omitempty"`
	AcceptLoss  bool        `json:"accept_loss,omitempty"`
	Force       bool        `json:"force,omitempty"`
	Query       Query       `json:"query,omitzero"`
	Restoration Restoration `json:"restoration,omitzero"`

	KeepFor *time.Duration `json:"keep_for_ns,omitempty"`

	Token TokenRequest `json:"token,omitzero"`
	ID    uint64       `json:"id,omitempty"`
}

// frame is one piece of an answer. One field is set.
type frame[Result any] struct {
	Progress *Progress `json:"progress,omitempty"`
	Result   *Result   `json:"result,omitempty"`
	Error    string    `json:"error,omitempty"`
}

// none is the result of a call that has nothing to say.
type none struct{}

// Path is a file's name, which is bytes. JSON strings hold only text, so a
// path that is not UTF-8 is written as {"base64": "..."} instead.
type Path string

type binaryPath struct {
	Base64 []byte `json:"base64"`
}

// MarshalJSON implements json.Marshaler.
func (p Path) MarshalJSON() ([]byte, error) {
	if utf8.ValidString(string(p)) {
		return json.Marshal(string(p))
	}
	return json.Marshal(binaryPath{[]byte(p)})
}

// UnmarshalJSON implements json.Unmarshaler.
func (p *Path) UnmarshalJSON(data []byte) error {
	if data[0] != '{' {
		return json.Unmarshal(data, (*string)(p))
	}
	var binary binaryPath
	err := json.Unmarshal(data, &binary)
	*p = Path(binary.Base64)
	return err
}

// atSocket calls use with an address for the socket in dir. An address holds
// 107 bytes, fewer than a path may, so it goes by way of an open descriptor.
func atSocket[T any](dir string, use func(address string) (T, error)) (T, error) {
	handle, err := os.OpenFile(dir, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		var zero T
		return zero, err
	}
	defer handle.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", handle.Fd(), SocketName))
}
