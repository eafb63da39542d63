package fuse

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"
)

// attach mounts a new connection at a directory, and returns its device. The
// descriptor blocks, and stays out of Go's poller.
func attach(dir string, opts Options) (*os.File, error) {
	options := fmt.Sprint("default_permissions,max_read=", maxRequestBytes) // the kernel checks permissions
	flags, source := uintptr(unix.MS_NOSUID|unix.MS_NODEV), cmp.Or(opts.Source, fsName)
	if opts.AllowOther {
		options += ",allow_other"
	}
	if opts.ReadOnly {
		options, flags = options+",ro", flags|unix.MS_RDONLY
	}
	if !mountsDirectly() {
		escaped := strings.NewReplacer(`\`, `\\`, ",", `\,`).Replace(source)
		return attachByHelper(dir, fmt.Sprintf("%s,fsname=%s,subtype=%s", options, escaped, fsName))
	}
	fd, err := unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	options += fmt.Sprintf(",fd=%d,rootmode=%o,user_id=%d,group_id=%d", fd, unix.S_IFDIR, os.Geteuid(), os.Getegid())
	if err := unix.Mount(source, dir, "fuse."+fsName, flags, options); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), device), nil
}

// attachByHelper has fusermount3 mount, and pass the device back over a socket.
func attachByHelper(dir, options string) (*os.File, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), "socket"), os.NewFile(uintptr(pair[1]), "socket")
	defer ours.Close()
	if err := errors.Join(runHelper(theirs, "-o", options, "--", dir), theirs.Close()); err != nil {
		return nil, err
	}

	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return nil, err
	}
	if messages, err := unix.ParseSocketControlMessage(control[:n]); err == nil && len(messages) == 1 {
		if fds, err := unix.ParseUnixRights(&messages[0]); err == nil && len(fds) == 1 {
			return os.NewFile(uintptr(fds[0]), device), nil
		}
	}
	return nil, errors.New("fusermount3 did not hand over the device")
}

// detach takes a mount out of the namespace. Files that are open in it keep it
// alive, out of sight, until they are closed.
func detach(dir string) error {
	if mountsDirectly() {
		return unix.Unmount(dir, unix.MNT_DETACH)
	}
	return runHelper(nil, "-u", "-z", "--", dir)
}

// detachIdle is detach, but refuses while anything uses the mount.
func detachIdle(dir string) error {
	if mountsDirectly() {
		return unix.Unmount(dir, 0)
	}
	return runHelper(nil, "-u", "--", dir)
}

// mountsDirectly reports whether the process can do without fusermount3.
func mountsDirectly() bool { return os.Geteuid() == 0 }

func runHelper(socket *os.File, args ...string) error {
	helper, err := findHelper()
	if err != nil {
		return err
	}
	cmd := exec.Command(helper, args...)
	if socket != nil {
		cmd.ExtraFiles, cmd.Env = []*os.File{socket}, []string{"_FUSE_COMMFD=3"}
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, bytes.TrimSpace(out))
	}
	return nil
}

func findHelper() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("fusermount3 was not found: install the package fuse3")
}
