/* SPDX-License-Identifier: GPL-2.0-only WITH Linux-syscall-note */
/*
 * The control interface of CARD: ioctls on /dev/card-control.
 *
 * CARD_IOC_NODE, _STATUS, _MEMBER, _TRAFFIC, _SOURCE and _REVISION are open to
 * whoever can open the device; the others need CAP_SYS_ADMIN. Unknown flags and
 * reserved fields must be zero. Names are padded with zeros and match
 * [A-Za-z0-9][A-Za-z0-9._-]*. _EXPORT, _ATTACH, _ATTACH_SOURCE, _SERVE_IMAGE and
 * _LISTEN work only in the initial network namespace.
 *
 * The interface only grows. A struct keeps its size and its offsets, and a new
 * field takes the place of reserved ones. Each addition that a program must be
 * able to ask about gets a bit in card_node.features. A program must tolerate
 * flags, features and causes that it does not know in what the driver returns.
 */
#ifndef _UAPI_LINUX_CARD_H
#define _UAPI_LINUX_CARD_H

#include <linux/ioctl.h>
#include <linux/types.h>

/* This never changes, because every cardctl refuses any other value. */
#define CARD_API_VERSION	1
#define CARD_DEFAULT_PORT	7440
#define CARD_MAX_DISKS		64
#define CARD_MAX_POLICIES	16
#define CARD_MAX_PREFIXES	32
#define CARD_MAX_CONNECTIONS	16

#define CARD_MAX_SERVERS	8
#define CARD_MAX_IMAGES		1024
#define CARD_MAX_REVISIONS	4096	/* of all images together */
#define CARD_DIGEST_SIZE	32
#define CARD_NAME_SIZE		64
#define CARD_POLICY_SIZE	16
#define CARD_KEY_SIZE		32
#define CARD_FINGERPRINT_SIZE	8
#define CARD_IDENTITY_SIZE	16
#define CARD_COUNTER_SLOTS	48
#define CARD_LATENCY_BUCKETS	28

/* As cache_bytes: the node's budget, which by default is a quarter of its memory. */
#define CARD_CACHE_DEFAULT	0xffffffffffffffffULL
/* As io_timeout_ms: requests wait for ever. Zero selects the default. */
#define CARD_TIMEOUT_NEVER	0xffffffffU

/* As the index of a disk: there is none. */
#define CARD_NO_DISK		0xffffffffU

/* An IPv6 address, or an IPv4 address mapped into IPv6. */
struct card_address {
	__u8	octets[16];
};

/* A network. The bits of address past the prefix must be zero. */
struct card_prefix {
	struct card_address	address;
	__u32			length;	/* up to 32 for IPv4, 128 for IPv6 */
};

/* Where an export may be attached from. With a count of zero, anywhere. */
struct card_allowed {
	__u32			count;
	__u32			reserved;
	struct card_prefix	prefixes[CARD_MAX_PREFIXES];
};

/* A node with one key gives it twice. */
struct card_keys {
	__u8	dial[CARD_KEY_SIZE];	/* proved to others, and accepted */
	__u8	also[CARD_KEY_SIZE];	/* only accepted */
};

enum card_access {
	CARD_ACCESS_READ_ONLY,
	CARD_ACCESS_ONE_WRITER,
	CARD_ACCESS_SHARED_WRITE,
};

enum card_cause {
	CARD_CAUSE_NONE,		/* the errno says it all */
	CARD_CAUSE_UNREACHABLE,		/* detail: the socket's errno, or 0 */
	CARD_CAUSE_WRONG_KEY,		/* the other node has another key */
	CARD_CAUSE_VERSION,		/* detail: its protocol version */
	CARD_CAUSE_BAD_FRAME,		/* it does not speak CARD */
	CARD_CAUSE_UNKNOWN_EXPORT,
	CARD_CAUSE_OWN_EXPORT,		/* this node exports it */
	CARD_CAUSE_READ_ONLY,
	CARD_CAUSE_WRITER_BUSY,		/* address: the writer */
	CARD_CAUSE_CLAIM_LOST,		/* address: the later writer */
	CARD_CAUSE_FULL,		/* no room for another member */
	CARD_CAUSE_OTHER_DISK,		/* the export's identity has changed */
	CARD_CAUSE_KEY_IN_USE,		/* this node's disks use another key */
	CARD_CAUSE_NAME_IN_USE,		/* detail: the index of the disk */
	CARD_CAUSE_TOO_MANY_DISKS,
	CARD_CAUSE_LISTEN,		/* address, and detail: the port */
	CARD_CAUSE_BACKING_BUSY,	/* mounted, or held by another driver */
	CARD_CAUSE_BACKING_READ_ONLY,
	CARD_CAUSE_BACKING_SHAPE,	/* empty, zoned, or blocks above 4 KiB */
	CARD_CAUSE_DEVICE_OPEN,		/* detail: how many times */
	CARD_CAUSE_HAS_MEMBERS,		/* detail: how many others */
	CARD_CAUSE_NOT_ALLOWED,		/* address: ours, as the disk node sees it */
	CARD_CAUSE_HAS_DISKS,		/* detail: how many */
	CARD_CAUSE_BUG,			/* the driver found a broken invariant */
	CARD_CAUSE_BACKING_GONE,	/* the device was removed */
	CARD_CAUSE_BACKING_CHANGED,	/* its medium left, or was written though read-only */
	CARD_CAUSE_BACKING_RESIZED,	/* the image was: see CARD_TUNE_RESIZED */
	CARD_CAUSE_NAMESPACE,		/* not the initial network namespace */
	CARD_CAUSE_HIBERNATING,		/* this node is about to hibernate */
	CARD_CAUSE_UNKNOWN_REVISION,	/* it has other content under that name or number */
	CARD_CAUSE_OPENING,		/* it is opening the revision, and takes long */
	CARD_CAUSE_CATALOGUE_FULL,	/* too many images, or too many revisions */
	CARD_CAUSE_IMAGE_IN_USE,	/* an image has the name; or the revision is current */
	CARD_CAUSE_AILING,		/* left, since its disk fails, hangs or is corrupt */
};

/* Why a call failed, or a disk is offline. Written even when the call fails. */
struct card_failure {
	__u32			cause;	/* enum card_cause */
	__u32			detail;
	struct card_address	address;
};

/*
 * What exporting, serving an image and attaching have in common. The first of
 * them sets the node's keys. For a later one, keys.dial must be either of them.
 * An attachment with CARD_ATTACH_OWN_KEYS stands apart from this.
 */
struct card_setup {
	__u8			name[CARD_NAME_SIZE];
	struct card_keys	keys;			/* zeroed on return */
	__u64			cache_bytes;
	__u32			io_timeout_ms;
	__u32			index;			/* out: N of /dev/cardN */
	struct card_failure	failure;		/* out */
};

/* Acknowledge writes from the backing disk's volatile cache. */
#define CARD_EXPORT_WRITE_BACK	(1U << 0)
/* image_fd is the file behind a loop device. The export fails if that changes. */
#define CARD_EXPORT_IMAGE	(1U << 1)
/* The identity names that very file, so another mtime means other data. */
#define CARD_EXPORT_BY_INODE	(1U << 2)
/*
 * claim_fd is a file, open for reading and writing and at first empty, in which
 * the driver keeps the last write claim for the next export of this disk.
 */
#define CARD_EXPORT_CLAIM_FILE	(1U << 3)

struct card_export {
	struct card_setup	setup;
	__u8			identity[CARD_IDENTITY_SIZE];
	__u8			policy[CARD_POLICY_SIZE];	/* may be empty */
	__u32			major;		/* of the backing device */
	__u32			minor;
	__u32			access;		/* enum card_access */
	__u32			flags;
	__u32			lease_ms;	/* zero selects the default */
	__u32			image_fd;
	__u32			claim_fd;
	__u32			reserved[5];
	struct card_allowed	allowed;
};

#define CARD_ATTACH_WRITE	(1U << 0)
/*
 * Detach the disk once nobody has it open. It stays at least until the file
 * that this call is made on is closed, so the caller has time to mount it.
 */
#define CARD_ATTACH_AUTOCLEAR	(1U << 1)

/* The keys are for this attachment alone, and are not the node's. */
#define CARD_ATTACH_OWN_KEYS	(1U << 2)
/* Check each block against source.digest, which must be given. */
#define CARD_ATTACH_CHECK	(1U << 3)
/*
 * The device is the revision's whole file, with the hash tree. This is for
 * copying it. It needs source.digest, and excludes CARD_ATTACH_CHECK.
 */
#define CARD_ATTACH_WHOLE_FILE	(1U << 4)

struct card_attach {
	struct card_setup	setup;
	struct card_address	server;
	__u32			port;		/* zero: this node's own port */
	__u32			flags;
	__u32			wait_ms;	/* for a silent server; zero: 10 s */
	__u32			reserved[7];
};

/* A node that an attachment may get its disk from. */
struct card_server {
	struct card_address	address;
	__u32			port;		/* in: zero is this node's own port */
	__u32			reserved;
	struct card_failure	failure;	/* out: how the last try ended, if badly */
};

/*
 * Where a disk comes from. CARD_IOC_SOURCE describes that of the disk at index.
 * A digest of zeros stands for none: the disk is no revision of a sealed image.
 */
struct card_source {
	__u32			index;
	__u32			revision;	/* as the present server numbers it */
	__u32			current;	/* out: the image's current revision */
	__u32			server_count;
	__u8			digest[CARD_DIGEST_SIZE];
	__u8			profile[CARD_DIGEST_SIZE];	/* out: see card_revision */
	__u32			reserved[8];
	struct card_server	servers[CARD_MAX_SERVERS];
};

/*
 * Attaches from the first of several servers that has the export. It asks for
 * source.digest, or else source.revision, or with neither for what is current.
 * A sealed image later moves to the next server that has the same digest. Any
 * other export stays with the server that it was attached from.
 *
 * EEXIST, with the disk's index, if the node has the same thing attached from
 * the same first server, with the same CARD_ATTACH_CHECK. If no server admits
 * the node, setup.failure is the most telling of the servers' failures.
 */
struct card_attach_source {
	struct card_setup	setup;
	__u32			flags;		/* CARD_ATTACH_* */
	__u32			wait_ms;	/* as in card_attach */
	struct card_source	source;
};

#define CARD_REVISION_CURRENT	(1U << 0)	/* out */
#define CARD_REVISION_SERVED	(1U << 1)	/* out: its image is */
#define CARD_REVISION_FORCE	(1U << 2)	/* in: as CARD_REMOVE_FORCE */

/*
 * One revision in the node's catalogue of sealed images. Its file holds the
 * data, padded with zeros to whole blocks of 4 KiB, and then their dm-verity
 * tree: format 1, SHA-256, blocks of 4 KiB, no salt and no superblock. digest is
 * the root hash. Open the file with O_DIRECT where its file system allows that.
 *
 * A revision becomes a disk only while it is in use, and a few current ones stay
 * so. Number zero marks a file that is served only by its digest, such as the
 * profile that another revision names.
 *
 * _ADD_REVISION takes all fields up to fd. For a name and digest that it knows,
 * it only sets number, profile and published. A number that another revision of
 * the image has fails with EEXIST.
 * The others take name and digest. _REVISION describes the first revision that
 * sorts after them, or fails with ENOENT. _OPEN_REVISION makes it a disk, which
 * stays for some seconds if nobody uses it. _REMOVE_REVISION refuses one that is
 * in use, or that is current and not the last. An image ends with its last.
 * With a digest of zeros it removes the whole image, so that no member finds the
 * name without its revision.
 */
struct card_revision {
	__u8			name[CARD_NAME_SIZE];
	__u8			digest[CARD_DIGEST_SIZE];
	__u8			profile[CARD_DIGEST_SIZE];	/* or zeros */
	__u64			sectors;	/* of the data */
	__u64			published;	/* in seconds since 1970 */
	__u32			number;
	__u32			sector_bytes;	/* 512 to 4096 */
	__u32			fd;
	__u32			flags;
	__u32			index;		/* out: of its disk, or CARD_NO_DISK */
	__u32			members;	/* out: other than this node */
	__u32			reserved[8];
	struct card_failure	failure;	/* out */
};

/*
 * Serves the image whose revisions have been added, or changes how. The settings
 * also reach the revisions that are in use. setup.index becomes CARD_NO_DISK.
 */
struct card_image {
	struct card_setup	setup;
	__u8			policy[CARD_POLICY_SIZE];	/* may be empty */
	__u32			current;	/* the number of one of its revisions */
	__u32			reserved[7];
	struct card_allowed	allowed;
};

/* Fail all I/O and remove the disk even if it is open or has members. */
#define CARD_REMOVE_FORCE	(1U << 0)

/* Detaches or unexports the disk that has both this index and this name. */
struct card_remove {
	__u8			name[CARD_NAME_SIZE];
	__u32			index;
	__u32			flags;
	struct card_failure	failure;	/* out */
};

/*
 * On an export, names the policy for all members. On an attachment, names it
 * for this node, in place of the export's. An empty name takes that back.
 */
#define CARD_TUNE_POLICY	(1U << 0)
#define CARD_TUNE_CACHE		(1U << 1)
#define CARD_TUNE_DROP_CACHE	(1U << 2)
/* Exports only. Members that no longer match are dropped. */
#define CARD_TUNE_ALLOWED	(1U << 3)
/* Attachments only: sets, or takes back, CARD_ATTACH_AUTOCLEAR. */
#define CARD_TUNE_AUTOCLEAR	(1U << 4)
#define CARD_TUNE_KEEP		(1U << 5)
/* Exports only: the image is intact, although it has another size. */
#define CARD_TUNE_RESIZED	(1U << 6)
/*
 * Attachments only: sets serve_limit, the most bytes of blocks a second that
 * this node sends to its peers, or lifts it. At zero they stop asking.
 */
#define CARD_TUNE_SERVE_LIMIT	(1U << 8)
#define CARD_TUNE_SERVE_FREELY	(1U << 9)
/*
 * Attachments only: sets how many connections bring blocks from each member, up
 * to CARD_MAX_CONNECTIONS. With zero, that follows the CPUs. For fewer than it
 * has, the node joins again, and I/O waits meanwhile.
 */
#define CARD_TUNE_CONNECTIONS	(1U << 10)

/* Changes the running disk that has both this index and this name. */
struct card_tune {
	__u8			name[CARD_NAME_SIZE];
	__u32			index;
	__u32			flags;		/* what to change */
	__u8			policy[CARD_POLICY_SIZE];
	__u64			cache_bytes;
	__u32			io_timeout_ms;	/* zero leaves it as it is */
	__u32			connections;
	__u32			reserved[12];
	__u64			serve_limit;
	struct card_allowed	allowed;
};

/*
 * Sets where the node listens, and so the address that it dials from. While it
 * has disks, only the present setting is accepted.
 */
struct card_listen {
	struct card_address	address;	/* :: is any, 0.0.0.0 any IPv4 */
	__u32			port;		/* zero: the module's parameter */
	__u32			reserved[5];
	struct card_failure	failure;	/* out */
};

/*
 * Sets the most memory for all of the node's caches together. The default is a
 * quarter of its memory, or the sum of the disks' caps if that is more.
 */
struct card_budget {
	__u64	cache_bytes;
	__u32	reserved[14];
};

/* Change nothing, and only tell whether the keys are the node's. */
#define CARD_REKEY_COMPARE	(1U << 0)

/*
 * Replaces the node's keys. Connections that have been made stay. A node has
 * keys only while it has disks, and else this fails with ENOKEY.
 */
struct card_rekey {
	struct card_keys	keys;	/* zeroed on return */
	__u32			flags;
	__u32			same;	/* out: 1 if the node had just these */
	__u32			reserved[6];
};

/* Take an export's own keys away. Its holders' connections stay. */
#define CARD_REKEY_REMOVE	(1U << 1)

/*
 * Replaces the own keys of the attachment that has both this index and this
 * name, or fails with ENOKEY if it has none. With CARD_NO_DISK, it gives own keys
 * to the export or image of this name, for as long as that lasts. Their holders
 * may read it, may do nothing else, and share their caches only with each other.
 */
struct card_own_keys {
	__u8			name[CARD_NAME_SIZE];
	struct card_keys	keys;		/* zeroed on return */
	__u32			index;
	__u32			flags;		/* CARD_REKEY_* */
	__u32			same;		/* out: 1 if it had just these */
	__u32			key_count;	/* out: how many it had, up to 2 */
	__u32			reserved[8];
};

/* Counts of 4 KiB blocks, unless noted. */
enum card_counter {
	CARD_COUNTER_LOCAL_HITS,
	CARD_COUNTER_PEER_HITS,
	CARD_COUNTER_ORIGIN_READS,
	CARD_COUNTER_DISK_READS,
	CARD_COUNTER_SERVED_IN_SOFTIRQ,
	CARD_COUNTER_SERVED_IN_THREAD,
	CARD_COUNTER_SENT_COPIED,
	CARD_COUNTER_WRITES,
	CARD_COUNTER_DISK_WRITES,
	CARD_COUNTER_DISK_FLUSHES,	/* requests */
	CARD_COUNTER_INVALIDATED,
	CARD_COUNTER_EVICTED,
	CARD_COUNTER_OFFERS_SENT,
	CARD_COUNTER_OFFERS_KEPT,
	CARD_COUNTER_FORWARDED,
	CARD_COUNTER_FALLBACK_POLICY,
	CARD_COUNTER_FALLBACK_PEER,
	CARD_COUNTER_FALLBACK_STALE,
	CARD_COUNTER_UNWANTED,
	CARD_COUNTER_DEFERRED,		/* requests */
	CARD_COUNTER_RECONNECTS,	/* times */
	CARD_COUNTER_IO_ERRORS,		/* requests */
	CARD_COUNTER_DECLINED,
	CARD_COUNTER_READ_AHEAD,
	CARD_COUNTER_READ_AHEAD_UNUSED,
	CARD_COUNTER_CHECKED,		/* against their hashes */
	CARD_COUNTER_CORRUPT,		/* failed that check */
	CARD_COUNTER_FAILOVERS,		/* times */
	CARD_COUNTER_FOUND,		/* by asking all peers */
	CARD_COUNTER_INHERITED,		/* asked of a member that was leaving */
	CARD_COUNTER_SAVED,		/* disk node: read by clients from their caches */
};

#define CARD_DISK_EXPORTED	(1U << 0)	/* this is the disk node */
#define CARD_DISK_JOINED	(1U << 1)	/* else see failure */
#define CARD_DISK_REFUSED	(1U << 2)	/* I/O fails instead of waiting */
#define CARD_DISK_WRITABLE	(1U << 3)	/* the local device is */
#define CARD_DISK_LEASED	(1U << 4)	/* the cache may be used */
#define CARD_DISK_WRITE_BACK	(1U << 5)
#define CARD_DISK_HAS_WRITER	(1U << 6)	/* writer is valid */
#define CARD_DISK_AUTOCLEAR	(1U << 7)
/* Whether cache_blocks was chosen. A driver without a budget sets neither. */
#define CARD_DISK_CAPPED	(1U << 8)
#define CARD_DISK_UNCAPPED	(1U << 9)
#define CARD_DISK_SERVE_LIMIT	(1U << 16)	/* serve_limit is valid */
#define CARD_DISK_CONNECTIONS	(1U << 17)	/* open_connections is valid */
#define CARD_DISK_SEALED	(1U << 18)	/* a revision: see CARD_IOC_SOURCE */
#define CARD_DISK_CHECKED	(1U << 19)	/* CARD_ATTACH_CHECK */
#define CARD_DISK_WHOLE_FILE	(1U << 20)	/* CARD_ATTACH_WHOLE_FILE */
#define CARD_DISK_OWN_KEYS	(1U << 21)	/* the attachment or the export has some */

/* Describes the first disk at or after index; ENOENT if there is none. */
struct card_status {
	__u32			index;		/* in and out */
	__u32			flags;
	__u8			name[CARD_NAME_SIZE];
	__u8			policy[CARD_POLICY_SIZE];	/* in force, or empty */
	__u8			named_policy[CARD_POLICY_SIZE];	/* by the export, or empty */
	__u8			own_policy[CARD_POLICY_SIZE];	/* by this attachment, or empty */
	__u8			identity[CARD_IDENTITY_SIZE];
	struct card_address	server;
	struct card_address	writer;
	struct card_failure	failure;
	__u32			port;
	__u32			access;		/* enum card_access */
	__u32			major;		/* of an export's backing device */
	__u32			minor;
	__u32			node_id;
	__u32			members;
	__u32			cooperating;
	__u32			suspected;
	__u32			lease_ms;
	__u32			io_timeout_ms;
	__u64			epoch;
	__u64			sectors;
	__u64			cached_blocks;
	__u64			cache_blocks;	/* the limit */
	__u64			index_bytes;
	__u64			class_runs;
	__u32			openers;	/* of the device and its partitions */
	__u32			quota_blocks;	/* the limit under the node's budget */
	__u32			connections;	/* as chosen, or zero */
	__u32			open_connections;	/* to the disk node */
	__u32			reserved[10];
	__u64			serve_limit;
	__u64			counters[CARD_COUNTER_SLOTS];	/* by enum card_counter */
	struct card_allowed	allowed;	/* of an export */
};

#define CARD_MEMBER_SELF	(1U << 0)
#define CARD_MEMBER_DISK_NODE	(1U << 1)
#define CARD_MEMBER_SUSPECTED	(1U << 2)	/* this node avoids it */
#define CARD_MEMBER_LAGGING	(1U << 3)	/* suspected, or steadily slow */
/* Only the disk node knows the next three. */
#define CARD_MEMBER_LOST	(1U << 4)	/* no link, but its lease still runs */
#define CARD_MEMBER_WRITER	(1U << 5)	/* it may write now */
#define CARD_MEMBER_HAS_LEASE	(1U << 6)	/* lease_ms is valid */
/* This node knows what the member offers, so wire_features is valid. */
#define CARD_MEMBER_HAS_FEATURES (1U << 7)
/* It has reported: dial_key, also_key and the next flag are valid. */
#define CARD_MEMBER_HAS_REPORT	(1U << 8)
#define CARD_MEMBER_SERVE_LIMIT	(1U << 9)	/* serve_limit is valid */
/* Only the disk node knows the next two. */
#define CARD_MEMBER_HAS_USAGE	(1U << 10)	/* cached_blocks and the counts are valid */
#define CARD_MEMBER_OWN_KEYS	(1U << 11)	/* it has proved the export's own key */

/* Describes a disk's first member at or after id; ENOENT if there is none. */
struct card_member {
	__u32			index;		/* in: of the disk */
	__u32			id;		/* in and out */
	__u32			flags;
	__u32			port;
	struct card_address	address;
	__u8			policy[CARD_POLICY_SIZE];	/* that it runs, or empty */
	__u64			cache_blocks;	/* its limit */
	__u32			round_trip_us;	/* the last measured, or zero */
	__u32			lease_ms;	/* what is left of it */
	__u32			wire_features;	/* CARD_WIRE_*, that it offers */
	__u32			cached_blocks;
	__u64			local_hits;	/* its counters, at most a second old */
	__u64			peer_hits;
	__u64			origin_reads;
	__u32			reserved[2];
	/* The start of the SHA-256 of "card key fingerprint " and each key. */
	__u8			dial_key[CARD_FINGERPRINT_SIZE];
	__u8			also_key[CARD_FINGERPRINT_SIZE];
	__u64			serve_limit;
};

/*
 * How long requests took, from the driver's getting them to their end.
 * buckets[i] counts those below 2^i microseconds that no earlier one counts,
 * and the last takes all the rest.
 */
struct card_latency {
	__u64	untimed;	/* ended at once, as a cached read does: in no bucket */
	__u64	total_ns;	/* of those in the buckets */
	__u64	buckets[CARD_LATENCY_BUCKETS];
};

/* What a disk has done since it came. Failed requests are left out. */
struct card_traffic {
	__u32			index;		/* in */
	__u32			flags;
	__u64			bytes_sent;	/* frames to other nodes */
	__u64			bytes_received;
	struct card_latency	reads;
	struct card_latency	writes;
	__u64			reserved[32];
};

/* The features of the control interface. */
/* The driver fills in card_member.wire_features. */
#define CARD_FEATURE_MEMBER_FEATURES	(1U << 0)
/* CARD_EXPORT_IMAGE, _BY_INODE and _CLAIM_FILE, and CARD_TUNE_RESIZED. */
#define CARD_FEATURE_EXPORT_FILES	(1U << 1)
/* CARD_IOC_BUDGET, card_node.budget_blocks and card_status.quota_blocks. */
#define CARD_FEATURE_BUDGET		(1U << 2)
/* The driver takes CARD_TUNE_SERVE_*, and sets CARD_MEMBER_HAS_REPORT. */
#define CARD_FEATURE_MEMBER_REPORTS	(1U << 3)
/* The driver takes CARD_TUNE_CONNECTIONS, and sets CARD_DISK_CONNECTIONS. */
#define CARD_FEATURE_CONNECTIONS	(1U << 4)
/* CARD_IOC_ATTACH_SOURCE, _SOURCE, _SERVE_IMAGE and those for revisions. */
#define CARD_FEATURE_SEALED		(1U << 5)
/* CARD_IOC_OWN_KEYS and CARD_ATTACH_OWN_KEYS. */
#define CARD_FEATURE_OWN_KEYS		(1U << 6)

/* The features of the wire protocol. A link uses those that both ends offer. */
/* The disk node tells each member which features the others offer. */
#define CARD_WIRE_MEMBER_FEATURES	(1U << 0)
/* The disk node tells its backing disk's topology, and names its faults. */
#define CARD_WIRE_BACKING		(1U << 1)
/* Members remember the last write claim for a disk node that restarts. */
#define CARD_WIRE_CLAIMS		(1U << 2)
/* Members tell one another their keys' fingerprints and their serving limits. */
#define CARD_WIRE_MEMBER_REPORTS	(1U << 3)
/* Readers wait for referrals and credits, in place of timers. */
#define CARD_WIRE_FLOW_CONTROL		(1U << 4)
/* Members ask their partners in other cells, and close idle links. */
#define CARD_WIRE_CELLS			(1U << 5)
/* Members report the copies that they pass on, so that writes invalidate fewer. */
#define CARD_WIRE_HOLDERS		(1U << 6)
/* A reader may have its blocks sent on several connections. */
#define CARD_WIRE_SUBFLOWS		(1U << 7)
/* Members choose among revisions, move to mirrors, and search their peers. */
#define CARD_WIRE_SEALED		(1U << 8)
/* Members tell the disk node how full their caches are, and their hits. */
#define CARD_WIRE_USAGE			(1U << 9)
/* A member that leaves offers its blocks to those who take over from it. */
#define CARD_WIRE_BEQUESTS		(1U << 10)

/* The budget is not the default. */
#define CARD_NODE_BUDGET_CHOSEN	(1U << 0)

/* Describes the node. The counts are of connections that it has closed. */
struct card_node {
	__u32	api_version;
	__u32	protocol_version;
	__u32	port;
	__u32	policy_count;
	__u8	policies[CARD_MAX_POLICIES][CARD_POLICY_SIZE];	/* oldest first */
	__u64	wrong_keys;
	__u64	wrong_versions;
	__u64	bad_frames;		/* truncated, oversized or nonsensical */
	__u64	strangers_dropped;	/* too many, or too slow to prove the key */
	struct card_address address;	/* on which it listens */
	__u32	key_count;		/* of the node's own: 0, 1 or 2 */
	__u32	features;		/* CARD_FEATURE_*, that the driver has */
	__u32	wire_features;		/* CARD_WIRE_*, that the node offers */
	__u32	flags;
	__u64	budget_blocks;		/* for all caches together */
	__u32	reserved[10];
};

/* How a class of files is cached. With no flag, as any other block is. */
#define CARD_CLASS_DIRECT	(1U << 0)	/* ask the disk node, not peers */
#define CARD_CLASS_DROP		(1U << 1)	/* offer no evicted block to a peer */
#define CARD_CLASS_DISCARD_CACHE (1U << 2)	/* the disk node keeps what it reads */
#define CARD_CLASS_REPLICATED	(1U << 3)	/* evict it after all others */

#define CARD_MAX_CLASS_RUNS	(1U << 22)

/* One or more 4 KiB blocks of one class. */
struct card_class_run {
	__u64	first_block;
	__u32	blocks;
	__u32	flags;
};

/*
 * Replaces this node's map of classes for the disk that has both this index
 * and this name; a count of zero removes it. The runs ascend and don't overlap.
 * If one is malformed, the call fails with EBADMSG and the old map stays.
 */
struct card_classes {
	__u8	name[CARD_NAME_SIZE];
	__u32	index;
	__u32	flags;
	__u64	runs;		/* points to count of struct card_class_run */
	__u32	count;
	__u32	malformed;	/* out: the place of that run */
	__u32	reserved[8];
};

#define CARD_IOC_MAGIC	0xCD

#define CARD_IOC_NODE	_IOR(CARD_IOC_MAGIC, 0x80, struct card_node)
#define CARD_IOC_STATUS	_IOWR(CARD_IOC_MAGIC, 0x81, struct card_status)
#define CARD_IOC_EXPORT	_IOWR(CARD_IOC_MAGIC, 0x82, struct card_export)
#define CARD_IOC_ATTACH	_IOWR(CARD_IOC_MAGIC, 0x83, struct card_attach)
#define CARD_IOC_REMOVE	_IOWR(CARD_IOC_MAGIC, 0x84, struct card_remove)
#define CARD_IOC_TUNE	_IOW(CARD_IOC_MAGIC, 0x85, struct card_tune)
#define CARD_IOC_MEMBER	_IOWR(CARD_IOC_MAGIC, 0x86, struct card_member)
#define CARD_IOC_TRAFFIC _IOWR(CARD_IOC_MAGIC, 0x87, struct card_traffic)
#define CARD_IOC_LISTEN	_IOWR(CARD_IOC_MAGIC, 0x88, struct card_listen)
#define CARD_IOC_REKEY	_IOWR(CARD_IOC_MAGIC, 0x89, struct card_rekey)
#define CARD_IOC_CLASSES _IOWR(CARD_IOC_MAGIC, 0x8a, struct card_classes)
#define CARD_IOC_BUDGET	_IOWR(CARD_IOC_MAGIC, 0x8b, struct card_budget)
#define CARD_IOC_ATTACH_SOURCE _IOWR(CARD_IOC_MAGIC, 0x8c, struct card_attach_source)
#define CARD_IOC_SOURCE	_IOWR(CARD_IOC_MAGIC, 0x8d, struct card_source)
#define CARD_IOC_REVISION _IOWR(CARD_IOC_MAGIC, 0x8e, struct card_revision)
#define CARD_IOC_ADD_REVISION _IOWR(CARD_IOC_MAGIC, 0x8f, struct card_revision)
#define CARD_IOC_OPEN_REVISION _IOWR(CARD_IOC_MAGIC, 0x90, struct card_revision)
#define CARD_IOC_REMOVE_REVISION _IOWR(CARD_IOC_MAGIC, 0x91, struct card_revision)
#define CARD_IOC_SERVE_IMAGE _IOWR(CARD_IOC_MAGIC, 0x92, struct card_image)
#define CARD_IOC_OWN_KEYS _IOWR(CARD_IOC_MAGIC, 0x93, struct card_own_keys)

#endif /* _UAPI_LINUX_CARD_H */
